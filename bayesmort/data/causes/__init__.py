"""Deaths by cause, which the data keep beside the deaths of all causes."""
