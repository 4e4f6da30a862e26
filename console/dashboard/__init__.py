"""The operator's page is read-only, and is rebuilt from the topics whenever it starts."""
