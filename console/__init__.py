"""The console holds what people see: the commands, the report and the dashboard."""
