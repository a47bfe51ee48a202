"""Imports of old logs."""
