"""`cellgauge serve`: the broker, the cloud and the owner's agents, kept running on one machine."""
