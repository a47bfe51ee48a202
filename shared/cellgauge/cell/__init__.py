"""The cell model: its file, its look-up tables and its equations."""
