"""The assumptions of a valuation, and the warnings about them."""
