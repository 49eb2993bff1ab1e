"""Causes of death: the shares that divide a forecast of all causes together."""
