"""Models whose predictor is a list of terms."""
