"""The intake sorts live frames into closed windows, and judges each PMU's data."""
