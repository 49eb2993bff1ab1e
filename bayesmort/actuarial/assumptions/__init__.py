"""Assumptions that are stated as small values: improvement scales and long-term rates."""
