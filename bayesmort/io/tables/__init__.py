"""From cells to blocks, records and a grid."""
