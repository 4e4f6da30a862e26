"""A table's dialect, header and layout decide which series it holds."""
