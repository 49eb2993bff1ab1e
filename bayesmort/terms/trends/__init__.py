"""The Gaussian terms of the dynamic trend model."""
