"""Conditions of a pack that someone should know of. docs/alerts.md lists them."""
