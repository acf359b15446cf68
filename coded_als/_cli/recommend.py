"""Commands that serve a model: from its file, with no cluster, or through a master or a replica."""

import os
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from coded_als._cli.filters import filter_flags, filters_of
from coded_als._cli.flags import Files, Json, Url, data_of, flags_of
from coded_als._client import Client
from coded_als._terminal.output import print_json, printable, say
from coded_als._terminal.progress import users_display
from coded_als._terminal.results import print_comparison, print_evaluation
from coded_als.base.errors import CodedALSError
from coded_als.model import Model
from coded_als.recommenders.files import is_model_file
from coded_als.recommenders.filters import Filters, ItemFilters, RerankFilters, UserFilters
from coded_als.schema.datasets import SourceOptions

ModelFile = Annotated[Path, typer.Argument(help="A model's file; or its name or id on a master.")]
MasterUrl = Annotated[
    str | None,
    typer.Option(help="A master or a replica. By default CODED_ALS_URL, unless MODEL is a file."),
]
User = Annotated[str, typer.Argument(help="The user's id.")]
Item = Annotated[str, typer.Argument(help="The item's id.")]
Count = Annotated[int, typer.Option("-n", help="How many results to give.")]
Cutoff = Annotated[int, typer.Option("-k", "--k", help="How many recommendations count.")]
Repeats = Annotated[
    bool, typer.Option("--repeats", help="Count and rank the items that a user had before, too.")
]
History = Annotated[
    list[str] | None,
    typer.Option(help="A new user's ITEM=VALUE or liked ITEM, oldest first. Repeatable."),
]
Cart = Annotated[
    list[str] | None, typer.Option(help="An item in the cart, to go with. Repeatable.")
]
RelevantFrom = Annotated[float | None, typer.Option(help="The least relevant value.")]


@filter_flags(Filters)
def recommend(
    model: ModelFile,
    users: Annotated[list[str] | None, typer.Argument(help="One user's id, or several.")] = None,
    n: Count = 10,
    history: History = None,
    cart: Cart = None,
    url: MasterUrl = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Print a user's best items, with their scores and any titles.

    Example: `coded-als recommend model.npz 42 -n 10 --where genres=Western`
    """
    if (users and history) or not (users or history or cart):
        raise CodedALSError("give either a user's id or --history")
    if cart and len(users or ()) > 1:
        raise CodedALSError("a cart belongs to one user; give one user's id, or none")
    filters = filters_of(flags)
    entries = _history_of(history)
    if url := _master_for(model, url):
        with Client(url) as client:
            ask = partial(client.recommend, str(model), n=n, history=entries, cart=cart, **filters)
            # A request has limits that a command has not.
            each = n + flags["offset"] + len(flags["candidates"] or ())
            size = max(1, min(10_000, 1_000_000 // max(1, each)))
            batches = (
                [users[at : at + size] for at in range(0, len(users), size)] if users else [None]
            )
            results = [found for batch in batches for found in ask(users=batch).results]
    elif cart:
        user = users[0] if users else None
        results = [_load(model).recommend_for_cart(cart, n, user, history=entries, **filters)]
    elif entries:
        results = [_load(model).recommend_for_history(entries, n, **filters)]
    else:
        results = _load(model).recommend_many(users or [], n, **filters)
    for found in results:
        if not found.known:
            whom = (
                "this history" if history else "this cart" if cart else f"the user {found.user!r}"
            )
            say(f"The model knows nothing of {whom}. These are the most popular items.")
        if not json:
            _print_scores(
                found, found.titles, f"{printable(found.user)}\t" if len(results) > 1 else ""
            )
    if flags["where"] and not json and not any(results):
        say("No item is left by these filters.")
    if results[0].unknown_items:
        say(f"Unknown items, left out: {', '.join(results[0].unknown_items)}")
    if json:
        print_json({"results": results})


@filter_flags(RerankFilters)
def rerank(
    model: ModelFile,
    ids: Annotated[list[str], typer.Argument(help="The user, unless --history; then the items.")],
    history: History = None,
    cart: Cart = None,
    url: MasterUrl = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Print some items in the best order for a user. Unknown ones come last, without a score.

    Example: `coded-als rerank model.npz 42 318 589 150`
    """
    user, items = (None, ids) if history else (ids[0], ids[1:])
    if not items:
        raise CodedALSError("give the user's id, and then the items to order")
    given = {"history": _history_of(history), "cart": cart} | filters_of(flags)
    if url := _master_for(model, url):
        with Client(url) as client:
            found = client.rerank(str(model), user, items, **given)
    else:
        found = _load(model).rerank(user, items, **given)
    if not found.known:
        say("The model knows nothing of this user, so the order is by popularity.")
    pairs = zip(found.items, found.scores, strict=True)
    print_json(found) if json else _print_scores(pairs, found.titles)


@filter_flags(None, "include_seen")
def audience(
    model: ModelFile,
    item: Annotated[str, typer.Argument(help="An item's id or title.")],
    n: Count = 10,
    url: MasterUrl = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Print the users who are likeliest to take an item, with their scores.

    Example: `coded-als audience model.npz 318 -n 1000`
    """
    if url := _master_for(model, url):
        with Client(url) as client:
            found = client.audience(str(model), item, n, **filters_of(flags))
    else:
        found = _load(model).audience(item, n, **filters_of(flags))
    print_json(found) if json else _print_scores(zip(found.users, found.scores, strict=True))


@filter_flags(UserFilters)
def export(
    model: ModelFile,
    out: Annotated[
        str, typer.Argument(help="A .csv or .parquet file or s3://… key; -; or postgresql://….")
    ],
    n: Count = 10,
    raw: Annotated[bool, typer.Option("--raw", help="No apostrophes before formulas.")] = False,
    table: Annotated[str | None, typer.Option(help="The database's table to replace.")] = None,
    url: MasterUrl = None,
    **flags: Any,
) -> None:
    """Write every user's recommendations to a file.

    Example: `coded-als export model.npz recommendations.parquet -n 20`
    """
    loaded = _load(model, url)
    filters: dict[str, Any] = filters_of(flags) | {"raw": raw}
    with users_display() as progress:
        if out == "-" and not table:
            loaded.write_recommendations(sys.stdout.buffer, "csv", n, progress=progress, **filters)
        else:
            loaded.export(out, n, table=table, progress=progress, **filters)


@filter_flags(ItemFilters, "offset")
def similar(
    model: ModelFile,
    item: Annotated[str, typer.Argument(help="An item's id or title; with --users, a user's.")],
    n: Count = 10,
    users: Annotated[bool, typer.Option("--users", help="Find users instead of items.")] = False,
    next: Annotated[bool, typer.Option("--next", help="Find what is taken next after it.")] = False,
    url: MasterUrl = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Print an item's nearest neighbours, with their cosines.

    Example: `coded-als similar model.npz 318`
    """
    offset, filters = flags.pop("offset"), filters_of(flags | {"next": next})
    if users and filters:
        raise CodedALSError(f"--{min(filters)} filters items, so it does not go with --users")
    title = None
    if url := _master_for(model, url):
        with Client(url) as client:
            whose: dict[str, Any] = {"user" if users else "item": item}
            found = client.similar(str(model), n=n, offset=offset, **whose, **filters)
    elif users:
        found = _load(model).similar_users(item, n, offset=offset)
    else:
        found = (loaded := _load(model)).similar_items(item, n, offset=offset, **filters)
        [title] = loaded.find_items(found.item or "", 1).titles or [None]
    if found.item not in (None, item):
        say(f"Like the item {found.item}" + (f": {title}" if title else ""))
    if json:
        print_json(found)
    elif flags["where"] and not found:
        say("No item is left by these filters.")
    else:
        _print_scores(found, found.titles)


def predict(
    model: ModelFile, user: User, item: Item, url: MasterUrl = None, json: Json = False
) -> None:
    """Print one user's score for one item.

    Example: `coded-als predict model.npz 42 318`
    """
    if url := _master_for(model, url):
        with Client(url) as client:
            found = client.predict(str(model), [user], [item])
    else:
        found = _load(model).predict([user], [item])
    if json:
        print_json(found)
    elif found.scores[0] is None:
        what = f"user {user!r}" if found.unknown_users else f"item {item!r}"
        raise CodedALSError(f"the {what} had no rating in this model's training")
    else:
        print(f"{found.scores[0]:.4f}")


def explain(
    model: ModelFile,
    user: User,
    item: Item,
    n: Count = 10,
    url: MasterUrl = None,
    json: Json = False,
) -> None:
    """Print which of a user's ratings, or which signals, add most to an item's score.

    Example: `coded-als explain model.npz 42 318`
    """
    if url := _master_for(model, url):
        with Client(url) as client:
            found = client.explain(str(model), user, item)
    else:
        found = _load(model).explain(user, item)
    if json:
        print_json(found)
        return
    if found.signals:
        parts = [(each.name, each.part) for each in found.signals]
        _print_scores(parts, [each.words for each in found.signals])
        _print_scores([("(baseline)", found.baseline), ("(score)", found.score)])
        return
    rest = sum(found.contributions[n:]) + found.remainder
    _print_scores(list(zip(found.items, found.contributions, strict=True))[:n], found.titles)
    _print_scores([("(baseline)", found.baseline), ("(the rest)", rest), ("(score)", found.score)])


@flags_of(SourceOptions, "Reading the file")
def evaluate(
    model: ModelFile,
    files: Files,
    k: Cutoff = 10,
    relevant_from: RelevantFrom = None,
    repeats: Repeats = False,
    url: MasterUrl = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Measure a model on test ratings, beside simple rules.

    Example: `coded-als evaluate model.npz test.csv -k 10`
    """
    found = _load(model, url).evaluate(
        data_of(files), k, relevant_from=relevant_from, repeats=repeats, **reading
    )
    (print_json if json else print_evaluation)(found)


@flags_of(SourceOptions, "Reading the file")
def compare(
    first: ModelFile,
    second: Annotated[
        Path, typer.Argument(help="Another model, or anyone's lists: a table of user and item.")
    ],
    files: Files,
    k: Cutoff = 10,
    relevant_from: RelevantFrom = None,
    repeats: Repeats = False,
    url: Url = None,
    json: Json = False,
    **reading: Any,
) -> None:
    """Measure a model and another, or anyone's lists, and say whether one is surely better.

    Example: `coded-als compare shop trial test.csv --url http://127.0.0.1:8000`
    """
    one = _load(first, None if first.is_file() else url)
    is_lists = second.exists() and not is_model_file(second)
    other = second if is_lists else _load(second, None if second.is_file() else url)
    found = one.compare(
        other, data_of(files), k, relevant_from=relevant_from, repeats=repeats, **reading
    )
    print_json(found) if json else print_comparison(found, str(first), str(second))


def _history_of(flags: list[str] | None) -> Any:
    pairs = list(map(_entry, flags or ()))
    if any(value is not None for _, value in pairs):
        # An item that is given twice takes its later place.
        return {item: dict(pairs)[item] for item in [*dict(pairs[::-1])][::-1]}
    return [item for item, _ in pairs] or None


def _entry(text: str) -> tuple[str, float | None]:
    """Return the item of a --history flag, and its value if it has one."""
    item, equals, value = text.rpartition("=")
    try:
        return (item, float(value)) if equals else (text, None)
    except ValueError:
        raise CodedALSError(f"--history {text!r} is not ITEM=VALUE, such as 318=4.5") from None


def _master_for(model: Path, url: str | None) -> str | None:
    """Return --url; or else CODED_ALS_URL, unless the model is or looks like a file."""
    is_file = model.is_file() or model.suffix == ".npz" or model.parent.parts
    return url or (None if is_file else os.environ.get("CODED_ALS_URL"))


def _load(model: Path, url: str | None = None) -> Model:
    if not (url := _master_for(model, url)):
        if not (model.exists() or model.suffix or model.parent.parts):
            raise CodedALSError(f"{model}: No such file; for a model on a master, give --url")
        return Model.load(model)
    with Client(url) as client:
        return client.download(str(model))


def _print_scores(
    pairs: Iterable[tuple[str, float | None]],
    titles: list[str | None] | None = None,
    prefix: str = "",
) -> None:
    for place, (name, score) in enumerate(pairs):
        title = f"\t{printable(titles[place] or '')}" if titles else ""
        print(f"{prefix}{printable(name)}\t{'' if score is None else f'{score:.4f}'}{title}")
