"""The hyperparameter search behind `tune`.

    tune      the validation split, each factorization's trials, and the winner
    trials    runs a trial, or recalls it from the journal
    scoring   measures a trial on the validation split

A search is a function of the data and the seed. So after a crash it starts again, and finds its
finished trials in the journal.
"""
