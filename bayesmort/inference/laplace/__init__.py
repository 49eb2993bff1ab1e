"""Laplace's method for Gaussian terms, with importance sampling for their hyperparameters."""
