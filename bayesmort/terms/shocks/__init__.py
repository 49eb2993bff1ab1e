"""Years of passing excess mortality, such as wars and pandemics."""
