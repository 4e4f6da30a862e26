"""Each series is given its PMU, quantity and unit."""
