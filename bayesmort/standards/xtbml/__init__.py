"""The reader of published tables and scales in the XTbML format."""
