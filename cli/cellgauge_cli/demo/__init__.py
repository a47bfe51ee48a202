"""`cellgauge demo`: every service as a process on this machine, and a view of the fleet."""
