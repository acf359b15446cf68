"""Flags that several commands share, and flags made from the API's own types."""

import inspect
import re
import sys
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from pydantic import BaseModel

from coded_als.api import ItemOptions
from coded_als.remote import is_remote

Command = TypeVar("Command", bound=Callable[..., None])

Url = Annotated[str | None, typer.Option(envvar="CODED_ALS_URL", help="The master's URL.")]


def _existing(places: list[str] | None) -> list[str] | None:
    for place in places or ():
        is_there = place == "-" or is_remote(place) or Path(place).exists()
        if not is_there and not re.search(r"[*?[]", place):
            raise typer.BadParameter(f"File {place!r} does not exist.")
    return places


_PLACES = "Also - for standard input, s3://…, or postgresql://… with --query."
Files = Annotated[
    list[str],
    typer.Argument(
        callback=_existing,
        metavar="FILE...",
        help=f"Ratings or a matrix; or a table's parts, as files, a folder or a pattern. {_PLACES}",
    ),
]
NewFiles = Annotated[
    list[str] | None,
    typer.Argument(callback=_existing, metavar="[FILE...]", help=f"Ratings to add. {_PLACES}"),
]
Items = Annotated[
    Path | None, typer.Option(exists=True, help="A table of item ids, titles and attributes.")
]
Limit = Annotated[int, typer.Option(help="How many to list.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def flags_of(
    options: type[BaseModel],
    panel: str,
    *,
    unset: bool = False,
    named: Callable[[str], str] = str,
    only: Collection[str] = (),
) -> Callable[[Command], Command]:
    """Return a decorator that gives a command a flag for each field of `options`.

    The command takes them as **keywords. `panel` is their heading in the help. With `unset`, a
    flag that is not given is None, and not its field's default. `named` gives a field's keyword.
    `only` picks some of the fields.
    """

    flags = {}
    for name, field in options.model_fields.items():
        if only and name not in only:
            continue
        flag = typer.Option(help=field.description, rich_help_panel=panel)
        kind: Any = field.annotation
        flags[named(name)] = (
            Annotated[kind | None if unset else kind, flag],
            None if unset else field.default,
        )
    return with_flags(flags)


def with_flags(flags: Mapping[str, tuple[Any, Any]]) -> Callable[[Command], Command]:
    """Return a decorator that adds flags, each an annotation and a default, as **keywords."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        for name, (annotation, default) in flags.items():
            kind = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, kind, default=default, annotation=annotation))
            command.__annotations__[name] = annotation
        command.__dict__["__signature__"] = signature.replace(parameters=parameters)
        return command

    return decorate


def _item_flag(field: str) -> str:
    return "items_id" if field == "item" else f"items_{field}"


def item_flags(command: Command) -> Command:
    """Give a command a flag for each override of its --items."""
    return flags_of(ItemOptions, "Reading --items", named=_item_flag)(command)


def take_item_options(items: Path | None, flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the `item_flags` from a command's flags. Return the keywords of `Client.upload`."""
    options = given({name: flags.pop(_item_flag(name), None) for name in ItemOptions.model_fields})
    if options and not items:
        raise typer.BadParameter(
            f"--{_item_flag(next(iter(options))).replace('_', '-')} needs --items"
        )
    return {"items": items, "item_options": options}


def fields_of(options: type[BaseModel], flags: dict[str, Any]) -> dict[str, Any]:
    """Return those of the flags that are fields of `options`."""
    return {name: flags[name] for name in options.model_fields}


def data_of(files: list[str]) -> object:
    """Return the files of a command as `Client.upload` takes them."""
    if files == ["-"]:
        return sys.stdin.buffer
    if "-" in files or len(set(map(is_remote, files))) > 1:
        raise typer.BadParameter("give files, or addresses, or - alone; they cannot be mixed")
    return files[0] if len(files) == 1 else files or None


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that were set."""
    return {name: value for name, value in flags.items() if value is not None}
