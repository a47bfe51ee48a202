"""The Python interface to whole logs. `cellgauge.__all__` lists what is public, and docs/python.md describes it."""
