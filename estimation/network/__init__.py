"""A network combines its nodes' estimates, tracks each mode, and meters the ambient ones."""
