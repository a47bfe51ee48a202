"""Finding charges and discharges in a stream of samples, and summarising each."""
