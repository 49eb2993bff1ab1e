"""Running a compiled model: separate fits, averages over shock years, and the final `Fit`."""
