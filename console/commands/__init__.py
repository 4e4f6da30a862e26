"""Each command of `modewatch` has a file here."""
