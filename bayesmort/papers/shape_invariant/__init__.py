"""The model of Fang, Härdle and Park (2016): shape-invariant curves."""
