"""Years of temporary excess mortality, such as wars and pandemics."""
