"""Estimation without priors: maximum likelihood, identification, time series and kriging."""
