"""Models: the grammar, its presets, and loading a saved fit."""
