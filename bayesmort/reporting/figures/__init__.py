"""The figures of fits and forecasts that do not belong to one kind of model."""
