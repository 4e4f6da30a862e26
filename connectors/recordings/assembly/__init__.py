"""Identified series are joined, cleaned and assembled into one block for each PMU."""
