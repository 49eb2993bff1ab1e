"""Laplace's method for Gaussian terms, with importance sampling for their hyperparameters.

The model is a latent Gaussian one, as in INLA:

    hyperparameters  θ ~ their priors
    latent values    x | θ ~ Normal(0, Q(θ)⁻¹)
    predictor        η = offset + A x
    deaths           y | η, θ ~ the likelihood, independently for each count

`expansion` replaces the log-likelihood by a quadratic in η, so that x is normal given y and θ.
`layout` builds A, `linearisation` adapts it to counts that are sums over ages, and `banded` and
`arrow` factorise the posterior precision of x. From that, `marginal` gives the evidence p(y | θ).
`scoring` finds the mode of θ, `importance` samples θ, and `engine` draws x given each θ.
"""
