"""This package handles Kafka's connections and topics, and converts records to and from bytes."""
