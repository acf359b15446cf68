"""Commands that list, name, delete, back up and restore what a master stores."""

import re
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from coded_als._cli.fit import check_output
from coded_als._cli.flags import Json, Limit, Url
from coded_als._client import Client
from coded_als._terminal.output import counted, print_json, print_table, printable, say
from coded_als.api import Inventory, Move
from coded_als.base.errors import CodedALSError, describe_bytes
from coded_als.schema.base import ID

OfDataset = Annotated[bool, typer.Option("--dataset", help="Take names as those of datasets.")]
_DAYS = {"s": 1 / 86400, "m": 1 / 1440, "h": 1 / 24, "d": 1, "w": 7, "": 1}


def datasets(limit: Limit = 20, url: Url = None, json: Json = False) -> None:
    """List a master's datasets, newest first.

    Example: `coded-als datasets --limit 5`
    """
    with Client(url) as client:
        found = client.datasets(limit=limit)
    if json:
        print_json({"datasets": found})
        return
    rows = (
        (
            d.id,
            ", ".join(d.names),
            _when(d.created),
            d.file_name,
            *(f"{n:,}" for n in (d.users, d.items, d.entries)),
            describe_bytes(d.size_bytes),
        )
        for d in found
    )
    print_table(["dataset", "names", "created", "file", "users", "items", "entries", "size"], rows)


def models(limit: Limit = 20, url: Url = None, json: Json = False) -> None:
    """List a master's models, newest first. A name in brackets has moved on.

    Example: `coded-als models --limit 5`
    """
    with Client(url) as client:
        found = client.models(limit=limit)
    if json:
        print_json({"models": found})
        return
    rows = (
        (
            m.id,
            ", ".join(m.names) or (m.trained_as and f"({m.trained_as})"),
            _when(m.created),
            "learnt" if m.learning else m.objective,
            m.rank,
            f"{m.users:,}",
            f"{m.items:,}",
            describe_bytes(m.size_bytes),
        )
        for m in found
    )
    print_table(["model", "names", "created", "objective", "rank", "users", "items", "size"], rows)


def name(
    name: Annotated[str, typer.Argument(help="The name to move.")],
    target: Annotated[str | None, typer.Argument(help="The id of a model or a dataset.")] = None,
    free: Annotated[bool, typer.Option("--free", help="Make the name stand for nothing.")] = False,
    dataset: OfDataset = False,
    url: Url = None,
) -> None:
    """Move a name to a model, to promote it or to roll back; or to a dataset.

    Example: `coded-als name shop model_3f9a1c0b7d2e`
    """
    if bool(target) == free:
        raise CodedALSError("give either an id or --free")
    with Client(url) as client:
        is_dataset = _kind(target or name, dataset) == "dataset"
        (client.name_dataset if is_dataset else client.name_model)(name, target)
    print(f"The name {printable(name)} now stands for {printable(target or 'nothing')}.")


def promote(
    other: Annotated[str, typer.Argument(help="The name or the id of the model to serve.")],
    name: Annotated[str, typer.Argument(help="The name to move.")],
    url: Url = None,
    json: Json = False,
) -> None:
    """Move a name to another model, and in the same step to its dataset if that loses no rows.

    Example: `coded-als promote trial shop`
    """
    with Client(url) as client:
        move = client.promote(other, name)
    _report_move(move, json=json, by_rollback=move.former_dataset not in (None, move.dataset))


def rollback(
    name: Annotated[str, typer.Argument(help="The name to move.")],
    url: Url = None,
    json: Json = False,
) -> None:
    """Move a name back to its earlier model and to that one's dataset, in one step.

    Example: `coded-als rollback shop`
    """
    with Client(url) as client:
        _report_move(client.rollback(name), json=json)


def delete(
    ids: Annotated[
        list[str], typer.Argument(help="Ids of datasets, models or ended jobs; or names.")
    ],
    force: Annotated[bool, typer.Option("--force", help="Delete what has a name, too.")] = False,
    dataset: OfDataset = False,
    url: Url = None,
) -> None:
    """Delete datasets, models or ended jobs. Deleting one leaves the others.

    Example: `coded-als delete model_3f9a1c0b7d2e dataset_0b7d2e3f9a1c`
    """
    with Client(url) as client:
        for each in ids:
            kind = _kind(each, dataset)
            if kind == "job":
                client.delete_job(each)
            elif kind == "dataset":
                client.delete_dataset(each, force=force)
            else:
                client.delete_model(each, force=force)
            print(f"Deleted the {kind} {printable(each)}.")


def prune(
    older_than: Annotated[str | None, typer.Option(help="An age, such as 30d, 12h or 2w.")] = None,
    keep: Annotated[int | None, typer.Option(help="Spare this many of each name's newest.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what would go.")] = False,
    url: Url = None,
    json: Json = False,
) -> None:
    """Delete old datasets, models and ended jobs. What is named or in use is spared.

    Example: `coded-als prune --older-than 30d --keep 5`
    """
    age = re.fullmatch(r"(\d+\.?\d*)([smhdw]?)", older_than or "0")
    if not age or (older_than is None and keep is None):
        raise CodedALSError("give --older-than an age such as 30d, or --keep a number")
    days = None if older_than is None else float(age[1]) * _DAYS[age[2]]
    with Client(url) as client:
        pruned = client.prune(older_than_days=days, keep=keep, dry_run=dry_run)
    if not json:
        for each in (*pruned.datasets, *pruned.models, *pruned.jobs):
            print(each)
    _report("Would delete" if dry_run else "Deleted", pruned, json=json)


def erase(
    users: Annotated[list[str], typer.Argument(help="The users' ids.")],
    url: Url = None,
    json: Json = False,
) -> None:
    """Erase users from every dataset, model and event, on the master and its replicas.

    Example: `coded-als erase 42 --url http://127.0.0.1:8000`
    """
    with Client(url) as client:
        erased = client.erase(users)
    if json:
        print_json(erased)
        return
    print(
        f"Erased {erased.users} of {counted(len(set(users)), 'user')}, from "
        f"{counted(len(erased.datasets), 'dataset')}, {counted(len(erased.models), 'model')} and "
        f"{counted(erased.events, 'event')}. Earlier backups, exports and model files, such as "
        "model.npz, still have them."
    )
    if missed := len(set(users)) - erased.users:
        say(f"warning: {counted(missed, 'id')} matched no user. Capital letters must match too.")


def backup(
    file: Annotated[Path, typer.Argument(dir_okay=False, help="The file to write.")],
    url: Url = None,
) -> None:
    """Save all of a running master's datasets, models, jobs and names to one file.

    Example: `coded-als backup backup.tar --url http://127.0.0.1:8000`
    """
    check_output(file)
    with Client(url) as client:
        client.backup(file)
    print(f"{printable(file)}: {describe_bytes(file.stat().st_size)}")


def restore(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="What `backup` wrote.")],
    url: Url = None,
    json: Json = False,
) -> None:
    """Fill a running, empty master from a backup.

    Example: `coded-als restore backup.tar --url http://127.0.0.1:8000`
    """
    with Client(url) as client:
        _report("Restored", client.restore(file), json=json)


def _kind(given: str, is_dataset: bool) -> str:
    return match[1] if (match := ID.fullmatch(given)) else "dataset" if is_dataset else "model"


def _when(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M}"


def _report_move(move: Move, *, json: bool, by_rollback: bool = False) -> None:
    if json:
        print_json(move)
        return
    both = " and ".join(filter(None, [move.model, move.dataset]))
    print(f"The name {move.name} now stands for {both}.")
    if move.former_model:
        undoing = "To undo that"
        if by_rollback:
            print(f"{undoing}:\n  coded-als rollback {move.name}")
            undoing += ", but keep the new rows"
        print(f"{undoing}:\n  coded-als promote {move.former_model} {move.name}")


def _report(verb: str, inventory: Inventory, *, json: bool) -> None:
    if json:
        print_json(inventory)
        return
    datasets, models, jobs = (counted(len(ids), kind[:-1]) for kind, ids in inventory)
    print(f"{verb} {datasets}, {models} and {jobs}.")
