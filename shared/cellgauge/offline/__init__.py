"""Whole logs: replaying them, comparing filters on them, and writing what was found."""
