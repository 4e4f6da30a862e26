"""This package builds and runs whole jobs."""
