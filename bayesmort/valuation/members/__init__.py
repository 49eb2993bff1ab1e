"""A members' file, checked against the mortality that is to value it."""
