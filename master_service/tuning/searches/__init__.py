"""The table of searches, with one for each objective."""

from typing import Protocol

from coded_als.internal.objectives.base import Objective
from coded_als.internal.objectives.explicit import Explicit
from coded_als.internal.objectives.full import Full
from coded_als.internal.objectives.implicit import Implicit
from master_service.training.prepare import Prepared
from master_service.tuning.journal import Result
from master_service.tuning.lab import Lab, Options
from master_service.tuning.searches import explicit, full, implicit


class Search(Protocol):
    """How one objective's options are searched. Each module of this package is one."""

    def safe_options(self, data: Prepared, stated: Options) -> Options:
        """Return options that do well on most data, to start from or to fall back on."""

    def first_trial(self, lab: Lab, safe: Options) -> Result | None:
        """Return the result of the safe options."""

    def improve(self, lab: Lab, start: Result) -> None:
        """Run the trials that lead from a first result to the best."""

    def final_options(self, options: Options) -> Options:
        """Return the options to train a winning trial with, on all the data."""


SEARCHES: dict[type[Objective], Search] = {Full: full, Implicit: implicit, Explicit: explicit}
