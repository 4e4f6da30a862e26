"""The monitor puts the steps in order, from a fleet's samples to the published records."""
