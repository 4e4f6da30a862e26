"""Connectors reach the outside world: recordings, C37.118 devices, Kafka, metrics and files."""
