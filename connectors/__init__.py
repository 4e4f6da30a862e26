"""The outside world: recordings, C37.118 devices, Kafka, metrics and output files."""
