"""Life tables, their closure and annuities: NumPy under a thin xarray layer."""
