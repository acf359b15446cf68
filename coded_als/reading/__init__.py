"""Reads a file of ratings into `Ratings`. The entry point is `reader.read`."""
