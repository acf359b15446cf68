"""Trains a learnt model, for `learn`.

    job         the steps in order
    decisions   what the data has: an order, baskets, repeats
    folds       holds out events, and makes validation queries of them
    signals     makes the signals from some events, on any backend
    examples    turns queries into the ranker's training examples
    ranker      trains the ranker

The ranker must learn from events that the signals never saw. So the signals are made once for each
fold, without its events, and at last from all events.
"""
