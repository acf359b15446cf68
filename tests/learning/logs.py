"""Made-up logs with a known structure."""

import numpy as np
import polars as pl

DAY, START = 86_400, 1_700_000_000
ITEMS = 200


def grocer(seed=0, users=150, days=90):
    """Return baskets in which users rebuy changing staples, and an even item brings the next."""
    random, rows = np.random.default_rng(seed), []
    for user in range(users):
        staples = random.choice(ITEMS, 8, replace=False)
        for day in np.flatnonzero(random.random(days) < 0.15):
            staples[random.integers(8)] = random.integers(ITEMS)
            items = {*staples[random.random(8) < 0.5], *random.choice(ITEMS, 1)}
            items |= {item + 1 for item in items if item % 2 == 0 and random.random() < 0.8}
            rows += [(f"u{user}", f"i{item}", START + day * DAY + user) for item in sorted(items)]
    return pl.DataFrame(rows, ["user", "item", "time"], orient="row")


def clicks(seed=0, users=400):
    """Return visits that mostly go from each item to the one seven further on."""
    random, rows = np.random.default_rng(seed), []
    for user in range(users):
        item, seen = random.integers(ITEMS), set()
        while len(seen) < 8:
            if item not in seen:
                rows.append((f"u{user}", f"i{item}", START + 3600 * user + 10 * len(seen)))
                seen.add(item)
            item = (item + 7) % ITEMS if random.random() < 0.7 else random.integers(ITEMS)
    return pl.DataFrame(rows, ["user", "item", "time"], orient="row")


def split(log, days=76):
    is_later = pl.col("time") >= START + days * DAY
    return log.filter(~is_later), log.filter(is_later)


def history_of(log, user):
    return log.filter(user=user).select("item", "time").to_dicts()
