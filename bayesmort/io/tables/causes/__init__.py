"""Deaths by cause in a table: the rows that it leaves out, and the totals among them."""
