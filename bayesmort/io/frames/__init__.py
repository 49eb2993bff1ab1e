"""The one way from a file to frames of cells, whatever its format and whatever it holds."""
