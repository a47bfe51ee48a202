"""The alerts that are judged from a pack's readings and estimates. docs/alerts.md lists them.

SOC, SOH and imbalance are fractions, and times are in seconds on the pack's clock. Unless a constant gives another
origin, it was set by hand, while looking at the simulated faults and the real packs of docs/alerts.md. None is a
published value.
"""
