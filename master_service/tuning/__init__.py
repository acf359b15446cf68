"""Searches for a job's options, on a validation split of its training entries.

    search      the whole search, and who wins it
    searches/   for each objective, which options to try in which order
    lab         runs a trial, or recalls it from the journal
    scoring     measures a trial
    journal     the finished trials, on disk

The search is a function of the data and the seed. So after a crash it simply starts again, and
finds its finished trials in the journal.
"""
