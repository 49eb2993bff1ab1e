"""The models of three papers, each with its own estimate, plots and report section."""
