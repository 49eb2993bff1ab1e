"""The payments of a book of pensions, and their value on each path."""
