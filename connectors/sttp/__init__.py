"""STTP (IEEE 2664) publishers are read here, live and from their historians."""
