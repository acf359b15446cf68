"""From ratings and a job's options to a model, on any backend.

    job          the steps in order: search, train, build the model
    running      one `Training`, and what a job needs from its caller: backends, and a record
    model        turns factors into a model, and an earlier model into factors
    validation   which entries a job's options hold out; `holdouts` takes them out
    search       the validation split, each family's trials, and the winner
    trials       runs a trial, or recalls it from the journal; `scoring` measures it
    attributes   learns items' vectors from the item table
    rehearsal    compares a refresh with the served model

A search is a function of the data and the seed. So after a crash it starts again, and finds its
finished trials in the journal.
"""
