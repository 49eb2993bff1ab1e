"""How things move through time."""
