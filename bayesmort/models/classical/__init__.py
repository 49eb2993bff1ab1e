"""The grammar without priors: its classical estimate, and the papers' forecasts from it."""
