"""The Cholesky factor of the latent values' posterior precision."""
