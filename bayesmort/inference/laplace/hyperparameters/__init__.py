"""The posterior of the hyperparameters, and draws from it."""
