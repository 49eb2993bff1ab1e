"""How a book's value moves with its assumptions, and since the last valuation."""
