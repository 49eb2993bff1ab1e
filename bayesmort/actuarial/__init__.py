"""Life tables, annuities, views and exports, computed from a `Surface` of death rates."""
