"""Made-up data of the shapes that people bring, each split into training and test entries."""

import numpy as np
from scipy.sparse import coo_array

from coded_als.data.synthetic import generate
from tests.support.reference import noise


def _split(users, items, values):
    shape, is_test = (users.max() + 1, items.max() + 1), np.arange(len(users)) % 5 == 4
    return [
        coo_array((values[part], (users[part], items[part])), shape) for part in (~is_test, is_test)
    ]


def star_ratings(users=400, items=480, entries=16_000):
    made = generate(users, items, entries)
    return _split(made.users, made.items, made.stars)


def play_counts(users=400, items=480, entries=16_000):
    """Counts whose logarithms are normal, so that a few are thousands of times the median."""
    made = generate(users, items, entries)
    return _split(
        made.users, made.items, np.ceil(np.random.default_rng(1).lognormal(3, 2.2, entries))
    )


def dense_ratings(users=300, items=60):
    """Seven cells in ten are rated, from −10 to 10."""
    ratings = (2 * noise(users, 4) @ noise(4, items, 2) + 2 * noise(users, items, 3)).clip(-10, 10)
    cells = np.nonzero(noise(users, items, 4) < 0.52)
    return _split(*cells, ratings[cells])
