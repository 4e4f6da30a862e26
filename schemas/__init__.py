"""This package defines the record types, their encodings and the settings model."""
