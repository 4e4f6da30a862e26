"""What people see: commands, the report and the dashboard."""
