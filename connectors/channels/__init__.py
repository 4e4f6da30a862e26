"""A channel's name is parsed into its quantity, unit, phase and line."""
