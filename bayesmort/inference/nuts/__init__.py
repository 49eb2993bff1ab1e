"""The tuned NUTS: a tape for the density, and a whitening of its coordinates."""
