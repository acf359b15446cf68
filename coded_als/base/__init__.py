"""Helpers that know nothing of ratings: arrays, errors, files, caches and the machine."""
