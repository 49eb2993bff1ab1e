"""The model of Mitchell et al. (2011): mortality changes with heavy tails."""
