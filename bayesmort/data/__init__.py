"""Deaths and exposures: the container, its readers and the bundled data."""
