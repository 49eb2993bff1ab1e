"""Small populations as ratios to a reference."""
