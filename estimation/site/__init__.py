"""A site monitors its own PMUs, and agrees on the modes with its neighbours."""
