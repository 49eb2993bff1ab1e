"""The terms that add up to a predictor, one to a file."""
