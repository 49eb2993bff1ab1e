"""A forecast, with its start, its smooth trend and the record of how it was made."""
