"""Life tables from an array of rates, and the measures that follow from them."""
