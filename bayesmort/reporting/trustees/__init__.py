"""The sections of a valuation's report, for readers who are not statisticians."""
