"""The file format of a saved fit, and the migration of earlier formats."""
