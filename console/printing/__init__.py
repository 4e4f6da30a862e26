"""Results are printed as text for a terminal."""
