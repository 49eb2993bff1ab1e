"""Life expectancies, annuities and assurances along the paths of a surface."""
