"""Arrays, compiled code and networks: what knows nothing of batteries."""
