"""Alarms and alerts are raised, explained and cleared from a network's modes."""
