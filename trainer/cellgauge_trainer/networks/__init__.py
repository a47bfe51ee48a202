"""The papers' networks in torch. Each maps (rows, channels, points) to values and their standard deviations."""
