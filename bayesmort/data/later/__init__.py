"""The latest years, which are counted in broader age groups or only for a part of the year."""
