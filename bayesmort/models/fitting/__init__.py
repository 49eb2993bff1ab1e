"""From a compiled model to a fit: separate populations, shock years, and the record."""
