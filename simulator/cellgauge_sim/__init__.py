"""Simulated packs: cells unlike the estimator's model, driven, charged and read through imperfect sensors."""
