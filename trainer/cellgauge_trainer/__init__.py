"""Training the networks: for SOH from logs and from the cycle store, and for SOC and temperature from logs.

The default lengths of training are here because this module needs no torch. They were set by hand.
"""

SOH_STEPS = 4000
"""The default number of optimiser steps for each SOH network."""
SOC_STEPS = 4000
"""The default for SOC-SOE-Net."""
TEMPERATURE_STEPS = 1500
"""The default for PINE-Bi-GRU."""
