"""The master's HTTP routes."""
