"""Chooses how to spread a job over the workers. Only `speed` looks at the machine."""
