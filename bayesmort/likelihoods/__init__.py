"""The distributions of deaths, given the death rates."""
