"""The experiments of the paper that docs/reference/figures.md describes."""
