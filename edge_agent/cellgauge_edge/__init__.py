"""The edge agent: one pack's estimates, its cycle summaries, and the disk that keeps both."""
