"""Measures models on test data: `metrics` measures one model, and `comparison` two."""
