"""The flags of the filters that `coded_als.recommenders.filters` defines."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from typer import Option

from coded_als._cli.flags import Command, with_flags
from coded_als.catalog.conditions import parse_at_most, parse_boost, parse_where

_WHERE = (
    "A condition on the item table: genres=Western, genres!=Horror or price<10. Repeatable; of one "
    "column's values, any will do."
)
_BOOST = "A condition and a factor: brand=Acme:2 lifts, and price>50:0.5 sinks. Repeatable."
_PARSERS = {"where": parse_where, "boost": parse_boost, "at_most": parse_at_most}
_Texts = list[str] | None
# Each filter's flag, and the flag's default.
_FLAGS: dict[str, tuple[Any, Any]] = {
    "exclude": (Annotated[_Texts, Option(help="An item to leave out. Repeatable.")], None),
    "candidates": (Annotated[_Texts, Option(help="An item to choose among. Repeatable.")], None),
    "where": (Annotated[_Texts, Option(help=_WHERE)], None),
    "include_seen": (
        Annotated[bool, Option("--include-seen", help="Keep items already rated.")],
        False,
    ),
    "no_include_seen": (
        Annotated[bool, Option("--no-include-seen", help="Leave them out, even with repeats.")],
        False,
    ),
    "boost": (Annotated[_Texts, Option(help=_BOOST)], None),
    "at_most": (
        Annotated[_Texts, Option(help="A limit for each value: brand=2. Repeatable.")],
        None,
    ),
    "offset": (Annotated[int, Option(help="How many of the best to pass over.")], 0),
    "variety": (Annotated[float, Option(help="From 0 to 1: trade score for unlike items.")], 0),
}


def filter_flags(kind: type | None, *more: str) -> Callable[[Command], Command]:
    """Return a decorator that gives a command a flag for each filter of `kind`, and for `more`."""
    names = [*(kind.__annotations__ if kind else ()), *more]
    names += ["no_include_seen"] * ("include_seen" in names)
    return with_flags({name: _FLAGS[name] for name in names})


def filters_of(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the filters that were given. An older master refuses those that it lacks."""
    given = {name: value for name, value in flags.items() if value}
    given |= {"include_seen": False} if given.pop("no_include_seen", None) else {}
    return given | {name: parse(given[name]) for name, parse in _PARSERS.items() if name in given}
