"""Trains one model: holds out a split, runs a trainer on a backend, and builds the result."""
