"""Judges new ratings by those that a dataset has, before any training.

additions   their values, their volume, their ids, and floods
taste       whether users still take items like those that they took before
"""
