"""The HTML report, and the figures that do not belong to one kind of model."""
