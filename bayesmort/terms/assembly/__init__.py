"""Generic code that turns Gaussian terms into a prior, a PyMC graph, surfaces and futures."""
