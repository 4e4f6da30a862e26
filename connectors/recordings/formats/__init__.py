"""Each file format has a reader, which yields a table or series."""
