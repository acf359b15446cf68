"""Trains the objectives that solve a small least-squares problem for each user and item.

An iteration solves the items against the users, then the users against the items.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from coded_als.internal.arrays import Array
from common.messages import Solve
from master_service.cluster.schemes.replicated import Replicated
from master_service.training.context import Context, Factors, Trained
from master_service.training.solvers import State


@dataclass(frozen=True)
class Side:
    name: str
    rows: Replicated
    counts: Array

    def solve(
        self, kernel: Solve, fixed: Array, offsets: Array, guess: Array
    ) -> tuple[Array, float]:
        def operands(rows: slice) -> tuple[dict[str, Array], tuple[int, int]]:
            shape = rows.stop - rows.start, guess.shape[1] + 1
            return {"fixed": fixed, "offsets": offsets, "guess": guess[rows]}, shape

        solved = np.concatenate(self.rows.run(self.name, kernel, operands))
        return solved[:, :-1], float(solved[:, -1].sum(dtype=float))


class HalfSteps(Protocol):
    """What one objective adds to the alternation."""

    width: int  # of a vector: the rank, and then any bias
    mean: float  # added to every score
    nonnegative: bool

    def half_step(self, side: Side, guess: Array, fixed: Array) -> tuple[Array, float]:
        """Return the side's new vectors, and the loss without the other side's penalty."""

    def penalty(self, side: Side, vectors: Array) -> float:
        """Return the part of the loss that penalises these vectors."""


def alternate(objective: HalfSteps, context: Context) -> Trained:
    options, precision, initial = context.options, context.plan.precision, context.initial
    rank, mean = options.rank, objective.mean
    matrix = replace(context.data.ratings, matrix=context.data.fitted).sparse()
    users, items = (
        Side(name, Replicated(name, rows, precision, context.team), np.diff(rows.indptr))
        for name, rows in (("users", matrix), ("items", matrix.T.tocsr()))
    )

    def step(state: State) -> tuple[State, float]:
        v, _ = objective.half_step(items, state["V"], state["U"])
        u, loss = objective.half_step(users, state["U"], v)
        return {"U": u, "V": v}, max(0.0, loss + objective.penalty(items, v))

    rng = np.random.default_rng(options.seed)
    u, v = (np.zeros((size, objective.width), precision) for size in matrix.shape)
    u[:, :rank] = 0.1 * rng.standard_normal((len(u), rank))
    if initial:
        known = initial.users.any(axis=1)
        u[known, :rank], v[:, :rank] = initial.users[known], initial.items
        u[known, rank:] = (initial.user_biases[known] - mean)[:, None]
        v[:, rank:] = initial.item_biases[:, None]
    if objective.nonnegative:
        u[:, :rank] = np.abs(u[:, :rank])
    u[users.counts == 0] = 0
    last, converged = context.iterate(step, {"U": u, "V": v}, noise=0)
    u, v = last.state["U"], last.state["V"]

    context.progress.phase("finish")
    factors = Factors(
        np.ascontiguousarray(u[:, :rank]),
        np.ascontiguousarray(v[:, :rank]),
        u[:, rank:].sum(axis=1) + mean,
        v[:, rank:].sum(axis=1),
    )
    return Trained(factors, last.loss, converged)
