"""Learning a cell's OCV curve, circuit and capacity from its pack's ordinary use. docs/learning.md gives the method.

`window` keeps recent bins, `observations` cuts them into pieces, `placing` puts each piece on the curve, `curve_fit`
fits the circuit, `matching` and `ends` find empty and full, and `learner` runs these steps as cycles come.

Charge, positions and capacities are shares of the rated capacity. Currents are C-rates, positive when charging, so a
resistance is in volts at 1C. A constant that is a dict by `bool` has LFP under True and the oxides under False.

Unless a constant gives another origin, it was chosen by hand, while looking at the measured logs of
docs/learning-accuracy.md. None is a published value.
"""
