"""The sections of a fit's report, and the findings that each adds to the verdict."""
