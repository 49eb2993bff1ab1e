"""Fits, classical estimates, forecasts, their summaries and the file format."""
