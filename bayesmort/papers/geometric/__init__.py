"""The model of Christiansen et al. (2015): geometric differences between countries."""
