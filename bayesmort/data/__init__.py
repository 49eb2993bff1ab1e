"""Deaths and exposures: their container, its labels, and the checks on their values."""
