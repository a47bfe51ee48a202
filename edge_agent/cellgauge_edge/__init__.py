"""The edge agent: one pack's estimates, its cycle summaries, and the disk that keeps both.

`agent` has the loop. Each pass goes through `inbox`, `estimating`, `uplink` and `publishing`. An argument `now_s` is
the agent's monotonic clock, and `time_s` is the pack's own. Unless a constant gives another origin, it was set by hand
and not fitted to data.
"""
