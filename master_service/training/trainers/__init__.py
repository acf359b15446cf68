"""The table of trainers, with one for each objective."""

from collections.abc import Callable
from typing import Any

from coded_als.internal.objectives.base import Objective
from coded_als.internal.objectives.explicit import Explicit
from coded_als.internal.objectives.full import Full
from coded_als.internal.objectives.implicit import Implicit
from master_service.training.context import Context, Trained
from master_service.training.trainers.explicit import train_explicit
from master_service.training.trainers.full import train_full
from master_service.training.trainers.implicit import train_implicit

TRAINERS: dict[type[Objective], Callable[[Any, Context], Trained]] = {
    Full: train_full,
    Implicit: train_implicit,
    Explicit: train_explicit,
}


def train(context: Context) -> Trained:
    """Return the factors that minimise the job's objective."""
    objective = context.data.workload.objective
    return TRAINERS[type(objective)](objective, context)
