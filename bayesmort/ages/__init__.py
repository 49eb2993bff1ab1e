"""Single ages from age groups: the usual pattern of human mortality, and what follows from it."""
