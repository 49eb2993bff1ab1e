"""A scheme's own mortality beside a reference: A/E, and the equivalent percentage of a table."""
