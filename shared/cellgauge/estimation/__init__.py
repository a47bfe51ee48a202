"""SOC and SOE of a string of cells, sample by sample."""
