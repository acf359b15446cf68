"""Serving, as the master and its replicas both do it.

routes     the routes that recommend and predict
batches    lists for the requests that arrive together
live       a model that heeds the events and the item changes since its training
cells      puts the item changes into a table
splits     the arms of experiments
admission  checks events, and describes those that a replica defers
log        those changes in SQLite, and what a replica is told of them
"""
