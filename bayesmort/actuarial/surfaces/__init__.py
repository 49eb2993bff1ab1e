"""Draws of death rates by age and year, and the ways to read them."""
