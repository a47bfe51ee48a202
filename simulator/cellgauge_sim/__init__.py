"""Simulated packs: cells unlike the estimator's model, driven, charged and read through imperfect sensors.

Every parameter is made up to be plausible for a vehicle's cell, and none is fitted to measured data. The field names of
the records are stored in an agent's state.
"""
