"""The Gaussian terms by which small populations differ from a reference."""
