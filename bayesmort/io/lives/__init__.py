"""From one row for each life to deaths and exposures."""
