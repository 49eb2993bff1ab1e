"""Time series models, which are the priors of indices and other terms that change over time."""
