"""Training the SOH networks, from logs and from the cycle store."""
