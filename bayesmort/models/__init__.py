"""What a model is, the grammar of terms, its presets, and the relational model."""
