"""The registry of model families.

Other code goes by a family's traits, and not by its name. The exceptions are `full`'s transitions
and Lanczos sizes, which `training` and `planning` import.

A family is a folder with three modules:

    __init__    its `Objective`: options, traits for the planner, and a new user's equations
    trainer     `train(context)`, which returns the factors
    search      `Search`, which chooses the options that `tune` tries

The last two are imported on first use, since serving a model needs neither of them nor SciPy.
"""

from collections.abc import Callable
from dataclasses import fields
from importlib import import_module
from typing import TYPE_CHECKING, Any

from coded_als.factorizations.explicit import Explicit
from coded_als.factorizations.full import Full
from coded_als.factorizations.implicit import Implicit
from coded_als.solvers.objective import Objective

if TYPE_CHECKING:
    from coded_als.solvers.context import Context, Trained
    from coded_als.solvers.searching import BaseSearch

FAMILIES: dict[str, type[Objective]] = {kind.name: kind for kind in (Full, Implicit, Explicit)}


def objective_of(options: Any) -> Objective:
    """Return the objective that a `JobOptions` describes."""
    kind = FAMILIES[options.objective]
    return kind(**{field.name: getattr(options, field.name) for field in fields(kind)})


def owners_of(option: str) -> list[str]:
    """Return the names of the families whose objective has this option as a field."""
    return [name for name, kind in FAMILIES.items() if option in kind.__dataclass_fields__]


def trainer_of(family: str) -> "Callable[[Context[Any]], Trained]":
    return import_module(f"{FAMILIES[family].__module__}.trainer").train  # type: ignore[no-any-return]


def search_of(family: str) -> "type[BaseSearch]":
    return import_module(f"{FAMILIES[family].__module__}.search").Search  # type: ignore[no-any-return]
