"""A monitor's status is rebuilt from its published records, for pages and for Prometheus."""
