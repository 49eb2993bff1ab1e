"""Checks that each take the counts of one population, and return a warning's text or None."""
