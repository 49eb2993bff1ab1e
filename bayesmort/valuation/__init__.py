"""A book of pensions: its members, its value and its capital."""
