"""The base class of models, the grammar of terms, its presets, and the relational model."""
