"""The classical estimate and forecast of the models that are built from the grammar's terms."""
