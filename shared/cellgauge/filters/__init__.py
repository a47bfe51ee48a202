"""The SOC filters. All share the cell model in `cell.equations` and the interface in `base`."""
