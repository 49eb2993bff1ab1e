"""A surface of death rates, written as a table, as scenarios or as XTbML."""
