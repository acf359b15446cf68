"""From a dataset to factors."""
