"""A node detects oscillations in its neighbourhood's signals, and estimates them with its EKF."""
