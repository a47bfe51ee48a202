"""What a BMS measures, and making it safe to use."""
