"""This module imports Beam quietly, and faster than a plain import does."""

import importlib
import logging


def _is_relevant(record: logging.LogRecord) -> bool:
    """Filter out the warning of an unused connector that Beam gives without its Google extras."""
    return "bigquery client libraries" not in record.getMessage()


def _is_sound_advice(record: logging.LogRecord) -> bool:
    """Filter out a worker's repeated advice to use its state cache, which makes our jobs slower."""
    return not str(record.msg).startswith("Retrieving state")


logging.getLogger("apache_beam.runners.worker.sdk_worker").addFilter(_is_sound_advice)
# Beam needs this, and it takes half a second longer once Beam's many abstract classes exist.
importlib.import_module("httplib2")
logging.root.addFilter(_is_relevant)
try:
    importlib.import_module("apache_beam")
finally:
    logging.root.removeFilter(_is_relevant)
