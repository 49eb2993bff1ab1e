"""The terms that add up to a model's predictor, which is usually the log death rate."""
