"""Reads a file into `Ratings`. `reader.read` is the way in."""
