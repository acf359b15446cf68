"""Judges new ratings by those that a dataset has, before any training.

additions   their values, their volume, their new ids, and floods from one user or item
taste       whether users still take items like those that they took before
"""
