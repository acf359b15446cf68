"""Commands that read a file of ratings without training on it."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from coded_als._cli.flags import (
    Files,
    Items,
    Json,
    Url,
    data_of,
    flags_of,
    item_flags,
    take_item_options,
)
from coded_als._client import Client
from coded_als._terminal.output import counted, print_json, print_table, printable, say
from coded_als.api import Dataset, ItemOptions
from coded_als.base.arrays import Array
from coded_als.schema.datasets import SourceOptions


@flags_of(SourceOptions, "Reading the file")
def inspect(
    files: Files,
    n: Annotated[int, typer.Option("-n", min=0, help="How many entries to show.")] = 5,
    json: Json = False,
    **reading: Any,
) -> None:
    """Show how a file would be read, its first entries and their statistics. Needs no cluster.

    Example: `coded-als inspect ratings.csv`
    """
    from coded_als.data.ratings import entry_counts
    from coded_als.reading import read_here  # Polars and SciPy are slow to import

    ratings, how, notes = read_here(data_of(files), reading)
    first: list[dict[str, Any]] = []
    for frame in ratings.frames():
        first += frame.head(n - len(first)).to_dicts()
        if len(first) == n:
            break
    for entry, time in zip(first, [] if ratings.times is None else ratings.times[:n], strict=False):
        entry["time"] = _moment(time)
    matrix, (by_user, by_item) = ratings.matrix, entry_counts(ratings.matrix)
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    statistics = {
        "values": _spread(values),
        "entries per user": _spread(by_user),
        "entries per item": _spread(by_item),
    }
    times = None if ratings.times is None else ratings.events.times
    span = None if times is None else [_moment(f(times)) for f in (np.nanmin, np.nanmax)]
    size = {"users": len(by_user), "items": len(by_item), "entries": ratings.entries}
    size["events"] = ratings.event_count
    baskets = len(ratings.events.basket_ids or ()) if how.basket else None
    if json:
        found = {
            "baskets": baskets,
            "reading": how,
            "notes": notes,
            "first": first,
            "statistics": statistics,
            "times": span,
        }
        print_json(size | found)
        return
    filled = ratings.entries / (len(by_user) * len(by_item))
    print(f"{_size(**size)}; {100 * filled:.3g}% of the cells")
    print(*(f"  {printable(note)}" for note in notes), "", sep="\n")
    if first:
        print_table(
            list(first[0]),
            ([f"{c:g}" if isinstance(c, float) else c for c in e.values()] for e in first),
        )
        print()
    print_table(
        ["", *statistics["values"]],
        ([name, *(f"{x:.6g}" for x in row.values())] for name, row in statistics.items()),
    )
    if baskets:
        print(f"\nThe events are in {counted(baskets, 'basket')}.")
    if span:
        print(f"\nTimes run from {span[0]} to {span[1]}.")


@flags_of(SourceOptions, "Reading the file")
@item_flags
def upload(
    files: Files,
    name: Annotated[str | None, typer.Option(help="A name to move to the dataset.")] = None,
    extends: Annotated[str | None, typer.Option(help="A dataset to add these ratings to.")] = None,
    items: Items = None,
    url: Url = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Store a file as a dataset on a master, and print its id.

    Example: `coded-als upload today.csv --extends shop --name shop`
    """
    options = take_item_options(items, reading) | reading
    with Client(url) as client:
        _report(client.upload(data_of(files), name=name, extends=extends, **options), json=json)


@flags_of(ItemOptions, "Reading the file")
def items(
    dataset: Annotated[str, typer.Argument(help="The dataset's id or name.")],
    file: Annotated[Path, typer.Argument(exists=True, help="Item ids, titles and attributes.")],
    url: Url = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Give a dataset a table of its items, for the models that are trained afterwards.

    Example: `coded-als items shop movies.csv`
    """
    with Client(url) as client:
        _report(client.upload_items(dataset, file, **reading), json=json)


def describe_dataset(dataset: Dataset) -> None:
    say(f"Read {_size(dataset.users, dataset.items, dataset.entries, dataset.events)}")
    for note in dataset.notes:
        say(f"  {note}")
    if table := dataset.item_table:
        unnamed = "no titles (name their column by --items-title, or --title with `items`)"
        titles = f"titles in {table.title!r}" if table.title else unnamed
        ids = f"ids in {table.item!r}, " if table.item else ""
        say(
            f"The item table has {counted(table.rows, 'row')}, {ids}{titles}, and the columns "
            f"{', '.join(table.columns)}"
        )
        if table.several:
            say(f"  an item may have several values in {', '.join(table.several)}")
        for note in table.notes:
            say(f"  {note}")


def _report(dataset: Dataset, *, json: bool) -> None:
    describe_dataset(dataset)
    if json:
        print_json(dataset)
    else:
        print(dataset.id)


def _size(users: int, items: int, entries: int, events: int) -> str:
    merged_from = f", from {events:,} events" if events > entries else ""
    return (
        f"{counted(entries, 'entry', 'entries')} of {counted(users, 'user')} and "
        f"{counted(items, 'item')}{merged_from}"
    )


def _spread(numbers: Array) -> dict[str, float]:
    least, median, most = np.percentile(numbers, [0, 50, 100]).tolist()
    return {
        "least": least,
        "median": median,
        "mean": float(numbers.mean(dtype=float)),
        "most": most,
    }


def _moment(seconds: float) -> str | None:
    """Return a time as text. A small number is a count of something, and no date."""
    if np.isnan(seconds):
        return None
    return (
        str(np.datetime64(int(seconds), "s")).replace("T", " ")
        if 1e7 < abs(seconds) < 1e11
        else f"{seconds:g}"
    )
