"""The classical estimate and forecast of age-period-cohort models."""
