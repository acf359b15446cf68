"""What a trained model is, whatever its kind, and how its scores become lists.

    recommender   the base class that every kind of model implements
    factors/      the first kind: a pair of factors
    files         a model's file, and its formats
    filters       the arguments that narrow a list; `items` finds the rows that they rule out
    ranking       turns scores into lists, and finds nearest neighbours
    events        folds in a user again after live events

Only a kind's own folder knows its arrays.
"""
