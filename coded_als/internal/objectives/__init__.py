"""The table of objectives. Other code asks an objective what it needs, and never its name."""

from dataclasses import fields
from typing import Protocol

from coded_als.internal.objectives.base import Objective
from coded_als.internal.objectives.explicit import Explicit
from coded_als.internal.objectives.full import Full
from coded_als.internal.objectives.implicit import Implicit

OBJECTIVES: dict[str, type[Objective]] = {kind.name: kind for kind in (Full, Implicit, Explicit)}


class _JobOptions(Protocol):
    """A job's options. Their own class cannot be imported here, since it imports this table."""

    @property
    def objective(self) -> str: ...


def objective_of(options: _JobOptions) -> Objective:
    """Return the objective that a job's options describe."""
    kind = OBJECTIVES[options.objective]
    return kind(**{field.name: getattr(options, field.name) for field in fields(kind)})


def owners_of(option: str) -> list[str]:
    """Return the names of the objectives that have this option as a field."""
    return [name for name, kind in OBJECTIVES.items() if option in kind.__dataclass_fields__]
