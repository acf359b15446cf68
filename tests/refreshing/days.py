"""Made-up ratings with tastes, in a first upload and then by the day."""

import polars as pl

from coded_als.data.synthetic import generate

DAY_ROWS = 600


def first_and_days(count):
    made = generate(users=400, items=3500, entries=20_000)
    frame = pl.DataFrame({"user": made.users, "item": made.items, "rating": made.stars})
    frame = frame.with_columns(pl.col("user", "item").cast(pl.Int64)).sample(
        fraction=1, shuffle=True, seed=0
    )
    return frame.head(-count * DAY_ROWS), [*frame.tail(count * DAY_ROWS).iter_slices(DAY_ROWS)]


def standing(client, name="shop"):
    return client.model(name).id, client.dataset(name).id
