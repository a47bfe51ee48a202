"""The cycle store: its tables, migrations and queries, for the cloud and the trainer."""
