"""From ratings and a job's options to a model, on any backend.

    job       the steps in order: search, train, build the model
    search    the validation split, each family's trials, and the winner
    trials    runs a trial, or recalls it from the journal; `scoring` measures it
    running   what a job needs from whoever runs it: backends, and a record of its progress
    model     turns factors into a model, and an earlier model into factors

A search is a function of the data and the seed. So after a crash it starts again, and finds its
finished trials in the journal.
"""
