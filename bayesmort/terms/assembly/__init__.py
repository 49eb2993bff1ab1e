"""Turn the descriptions of Gaussian terms into priors, PyMC graphs, surfaces and forecasts."""
