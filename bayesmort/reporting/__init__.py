"""Plots and exported tables."""
