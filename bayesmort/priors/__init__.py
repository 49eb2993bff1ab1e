"""Prior distributions, and the PyMC variables that terms are built from."""
