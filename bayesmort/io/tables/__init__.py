"""Turning the cells of a table of counts into records, and then into a grid."""
