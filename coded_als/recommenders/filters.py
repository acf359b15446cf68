"""The arguments that narrow or reorder a list, for `Model`'s methods and for the commands.

A new filter is a key here, and a field of `RecommendRequest`. `items` applies it if it rules out
items, and `ranking` if it changes their order.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict, TypeVar, cast, get_args

from pydantic import BaseModel

Id = str | int
Where = Mapping[str, Any]
Boosts = Iterable[Mapping[str, Any] | BaseModel] | None

_Method = TypeVar("_Method", bound=Callable[..., object])


class ItemFilters(TypedDict, total=False):
    """Which items may be listed at all."""

    exclude: Iterable[Id]
    candidates: Iterable[Id] | None
    where: Where | None


class UserFilters(ItemFilters, total=False):
    """Which items may be listed for a user, which are lifted, and how many may be alike."""

    include_seen: bool
    boost: Boosts
    at_most: Mapping[str, int] | None


class RerankFilters(TypedDict, total=False):
    """Which of the given items stay, and which are lifted."""

    exclude: Iterable[Id]
    where: Where | None
    boost: Boosts


class Filters(UserFilters, total=False):
    """Which items may be listed for a user, in which order, and from which place on."""

    offset: int
    variety: float


DEFAULTS: Filters = {
    "exclude": (),
    "candidates": None,
    "where": None,
    "include_seen": False,
    "boost": None,
    "at_most": None,
    "offset": 0,
    "variety": 0,
}


def with_defaults(given: Mapping[str, Any], kind: type, **defaults: Any) -> Filters:
    """Return all filters, with the given ones in place of their defaults."""
    for name in given.keys() - kind.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    return cast(Filters, {**DEFAULTS, **defaults, **given})


def listing_filters(method: _Method) -> _Method:
    """Make `help` and notebooks show each key of a method's `**filters` as a keyword."""
    signature = inspect.signature(method)
    *parameters, filters = signature.parameters.values()
    [kind] = get_args(filters.annotation)
    parameters += [
        inspect.Parameter(name, filters.KEYWORD_ONLY, default=DEFAULTS.get(name), annotation=hint)
        for name, hint in kind.__annotations__.items()
    ]
    vars(method)["__signature__"] = signature.replace(parameters=parameters)
    return method
