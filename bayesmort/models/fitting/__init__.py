"""Running a compiled model: the checks of its data, separate fits, and the final `Fit`."""
