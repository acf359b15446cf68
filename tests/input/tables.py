"""Made-up ratings, and the columns that stand beside them in people's files."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta

_RANDOM = random.Random(0)
PAIRS = [(user, 300 + item) for user in range(40, 52) for item in _RANDOM.sample(range(15), 4)]
STARS = [_RANDOM.randint(1, 5) for _ in PAIRS]
MOMENTS = [datetime(2021, 3, 1, tzinfo=UTC) + timedelta(hours=17 * n, minutes=n) for n in range(48)]
RATED = {(str(user), str(item)): stars for (user, item), stars in zip(PAIRS, STARS, strict=True)}
COUNTED = dict.fromkeys(RATED, 1)

COLUMNS = {
    "user": [user for user, _ in PAIRS],
    "item": [item for _, item in PAIRS],
    "rating": STARS,
    "half": [stars - 0.5 for stars in STARS],
    "plays": [_RANDOM.randint(1, 900) for _ in PAIRS],
    "iso": [moment.isoformat() for moment in MOMENTS],
    "unix": [int(moment.timestamp()) for moment in MOMENTS],
    "compact": [f"{moment:%Y%m%d}" for moment in MOMENTS],
    "worded": [f"{moment:%b %d, %Y}" for moment in MOMENTS],
    "category": [4_100_000 + 977 * (item % 4) for _, item in PAIRS],
    "shelf": [10 + item % 5 for _, item in PAIRS],
    "age": [20 + 3 * user % 41 for user, _ in PAIRS],
    "year": [1990 + _RANDOM.randrange(30) for _ in PAIRS],
    "price": [item % 7 + 0.99 for _, item in PAIRS],
    "event": [_RANDOM.choice(["view", "view", "cart", "buy"]) for _ in PAIRS],
    "title": [f"Band {chr(item - 235)}" for _, item in PAIRS],
    "review": [
        f'It was "fine", and that is all that I have to say of it, {n} times' for n in range(48)
    ],
    "serial": list(range(9001, 9049)),
    "packed": [f"{moment:%d%m%Y}" for moment in MOMENTS],
    "empty": [""] * len(PAIRS),
    "zero": [0] * len(PAIRS),
}


def table(columns, *, header=False, **dialect):
    """These columns as text. `header` is true for their own names, or else gives others."""
    names = columns.split()
    rows = [] if not header else [names if header is True else header.split()]
    rows += zip(*(COLUMNS[name] for name in names), strict=True)
    csv.writer(file := io.StringIO(), **dialect).writerows(rows)
    return file.getvalue()
