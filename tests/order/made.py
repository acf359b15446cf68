"""Ratings in which order, or attributes, are known to matter."""

import numpy as np
import polars as pl

START = 1_700_000_000


def walks(users=300, items=60, length=12, seed=0):
    """Each user mostly takes the item that stands next on a ring, whose order no id shows."""
    random, rows = np.random.default_rng(seed), []
    ring = np.random.default_rng(0).permutation(items)
    for user in range(users):
        places = (random.integers(items) + random.choice([1, 1, 1, 2], length).cumsum()) % items
        for step, item in enumerate(ring[places]):
            rows.append((f"u{user}", f"i{item}", 1.0 + step % 3, START + 1000 * step + user))
    frame = pl.DataFrame(rows, ["user", "item", "rating", "time"], orient="row")
    return frame, [f"i{item}" for item in ring]


def history_of(frame, user):
    return dict(frame.filter(user=user).sort("time").select("item", "rating").rows())


def tastes(users=200, items=90, seed=0):
    """Users keep to one of three kinds, which each column tells. Items from 75 on have no entry."""
    random = np.random.default_rng(seed)
    rows = [
        (f"u{user}", f"i{item}", float(5 if item % 3 == user % 3 else 1))
        for user in range(users)
        for item in range(75)
        if random.random() < (0.5 if item % 3 == user % 3 else 0.04)
    ]
    kinds = np.arange(items) % 3
    table = {
        "item": [f"i{n}" for n in range(items)],
        "title": [f"The {('red', 'green', 'blue')[k]} book no{n}" for n, k in enumerate(kinds)],
        "shelf": [("tools", "toys", "food")[k] for k in kinds],
        "tags": [f"kind{k}|tag{random.integers(4)}" for k in kinds],
        "price": np.round(10.0**kinds * (1 + random.random(items)), 2),
    }
    return pl.DataFrame(rows, ["user", "item", "rating"], orient="row"), pl.DataFrame(table)
