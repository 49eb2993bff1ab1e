"""The engines that estimate a model: NUTS, Laplace's method and classical estimation."""
