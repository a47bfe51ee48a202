"""Fitting a cell model and its filter tuning to test logs."""
