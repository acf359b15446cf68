"""Chooses how to spread a job over the workers. Pure arithmetic: no I/O."""
