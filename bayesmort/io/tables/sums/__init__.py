"""Records that add up to one cell: parts, Lexis triangles, weeks, and the oldest ages."""
