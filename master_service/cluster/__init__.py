"""Finds the workers and runs rounds on them. Knows no ALS."""
