"""Made-up ratings with the long tails of real ones, for the demo and the benchmarks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

GENRES = 24


@dataclass(frozen=True)
class SyntheticRatings:
    """Generated ratings as three parallel arrays, with one element for each rating."""

    users: NDArray[np.int64]
    items: NDArray[np.int64]
    stars: NDArray[np.float64]

    def write_csv(self, path: Path) -> None:
        import polars  # slow to import, and most commands never need it

        columns = {"user": self.users, "item": self.items, "rating": self.stars}
        columns["timestamp"] = 10**9 + 13 * np.arange(len(self.users))  # as MovieLens has
        polars.DataFrame(columns).write_csv(path)


def generate(users: int, items: int, entries: int, seed: int = 0) -> SyntheticRatings:
    """Return `entries` made-up ratings of 1 to 5 stars, with no pair repeated.

    Each user draws from a few genres, by popularity, and rates by a hidden low-rank taste. Item i
    has the genre i % GENRES.
    """
    if entries > users * items // 4:
        raise ValueError("at most a quarter of the cells can be rated")
    rng = np.random.default_rng(seed)
    activity = 0.12 + rng.lognormal(-0.7, 1.1, users).clip(max=16)
    favourites = rng.integers(GENRES, size=(users, 4))
    shelf = items // GENRES
    popularity = 1 / (np.arange(shelf) + 3) ** 1.1 * np.linspace(1, 0.05, shelf)

    cells = np.empty(0, np.int64)
    while len(cells) < entries:
        count = int(1.3 * (entries - len(cells))) + 100
        who = np.repeat(np.arange(users), rng.multinomial(count, activity / activity.sum()))
        genre = favourites[who, rng.choice(4, count, p=[0.4, 0.3, 0.2, 0.1])]
        genre = np.where(rng.random(count) < 0.35, rng.integers(GENRES, size=count), genre)
        place = rng.choice(shelf, count, p=popularity / popularity.sum())
        cells = np.sort(np.concatenate([cells, who * items + place * GENRES + genre]))
        cells = cells[np.diff(cells, prepend=-1) > 0]
    cells = np.delete(cells, rng.choice(len(cells), len(cells) - entries, replace=False))
    who, what = np.divmod(cells, items)

    stars = 3.5 + rng.normal(0, 0.4, users)[who] + rng.normal(0, 0.5, items)[what]
    for weight in 0.4 / np.arange(1, 9):
        stars += weight * rng.standard_normal(users)[who] * rng.standard_normal(items)[what]
    stars += rng.normal(0, 0.75, entries)
    return SyntheticRatings(who, what, stars.round().clip(1, 5))
