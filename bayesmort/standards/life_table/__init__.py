"""The reader of life tables in text files and workbooks."""
