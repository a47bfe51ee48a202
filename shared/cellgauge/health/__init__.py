"""State of health (SOH) from cycle summaries.

`installation` is the way in. It runs the learner and the networks (`model`, `serving`, `curves`), and gives their
results to the Kalman filters (`tracker`, `track`). `forecast` and `outliers` read the tracked SOH.
"""
