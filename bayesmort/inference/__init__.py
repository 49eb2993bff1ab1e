"""Classical estimates, the change of coordinates, sampling and diagnostics."""
