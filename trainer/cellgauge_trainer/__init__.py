"""Training the networks: for SOH from logs and from the cycle store, and for SOC and temperature from logs."""

SOH_STEPS, SOC_STEPS, TEMPERATURE_STEPS = 4000, 4000, 1500
"""The default lengths of training. They are here because this module needs no torch."""
