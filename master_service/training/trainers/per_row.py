"""Alternating least squares for the objectives that solve a small problem for each user and item.

An iteration solves the items against the users, then the users against the items.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from coded_als.internal.arrays import Array, panels
from common.messages import Solve
from master_service.cluster.schemes.exchange import HalfStepper
from master_service.cluster.schemes.factor import Factor
from master_service.cluster.schemes.replicated import Replicated
from master_service.training.context import Context, Factors, Trained
from master_service.training.trainers.mixing import Mixing

_START_SIZE = 0.1  # the standard deviation of the users' first factors
# "U" and "mixed V", as `Factor`s; or as arrays, in a checkpoint. The start, and a checkpoint of the
# first release, may have a "V" instead, whose items are in their own order.
_Sides = dict[str, Any]


class RowProblem(Protocol):
    """What one objective adds to the alternation."""

    width: int  # of a vector: the rank, and then any bias
    kernel: Solve
    regularization: float  # λ, for ratings in the unit below
    unit: float  # the ratings are divided by this for training, and the model is scaled back

    def arrays(self, fixed: Factor) -> dict[str, Array]:
        """Return the small arrays that go with the kernel, to solve one side against this one."""

    def penalty(self, vectors: Array, counts: Array) -> float:
        """Return the loss's penalty on these vectors, whose rows have these counts."""


def alternate(problem: RowProblem, context: Context) -> Trained:
    """Return the factors that alternating half-steps lead to."""
    data, team, plan = context.data, context.team, context.plan
    value_map, unit = replace(data.value_map, unit=problem.unit), problem.unit
    mixing = Mixing(len(data.counts[1]))
    sides = mixing.sides(*(data.rows(side, plan.precision, as_sparse=True) for side in (0, 1)))
    users, items = (Replicated(replace(rows, value_map=value_map), team) for rows in sides)
    stepper = HalfStepper(team.probe_seconds, team.note)

    def as_factor(side: Any) -> Factor:
        return side if isinstance(side, Factor) else Factor.cut(side, plan.workers)

    def mixed_items(state: _Sides) -> Any:
        return state["V"][mixing.order] if "V" in state else state.get("mixed V")

    def step(state: _Sides) -> tuple[_Sides, float]:
        u, v = as_factor(state["U"]), mixed_items(state)
        v = None if v is None else as_factor(v)
        v, _ = stepper.solve(items, problem.kernel, problem.arrays(u), u, v)
        # The users' half-step tells the whole loss, but for the items' penalty.
        u, loss = stepper.solve(users, problem.kernel, problem.arrays(v), v, u)
        loss += problem.penalty(v.whole, items.matrix.counts)
        return {"U": u, "mixed V": v}, unit**2 * max(0.0, loss)

    last = context.iterate(step, _start(problem, context))
    rank = context.options.rank
    u, a = _factors_and_biases(as_factor(last.state["U"]), rank)
    v, b = _factors_and_biases(as_factor(mixed_items(last.state)), rank)
    factors = _scaled(Factors(u, v[mixing.places], a + problem.kernel.mean, b[mixing.places]), unit)
    return Trained(factors, last.loss, last.converged, problem.regularization * unit)


def _start(problem: RowProblem, context: Context) -> _Sides:
    """Return random users and no items, but for what an earlier model knows."""
    rank, initial, counts = context.options.rank, context.initial, context.data.counts[0]
    u = np.zeros((len(counts), problem.width), context.plan.precision)
    random = np.random.default_rng(context.options.seed)
    for rows in panels(len(u), rank, 1 << 15):  # the float64 numbers stay in the cache
        u[rows, :rank] = random.normal(0, _START_SIZE, u[rows, :rank].shape)
    start = {"U": u}
    if initial:
        initial = _scaled(initial, 1 / problem.unit)
        known = initial.users.any(axis=1)
        start["V"] = v = np.zeros((len(initial.items), problem.width), u.dtype)
        u[known, :rank], v[:, :rank] = initial.users[known], initial.items
        u[known, rank:] = (initial.user_biases[known] - problem.kernel.mean)[:, None]
        v[:, rank:] = initial.item_biases[:, None]
    if problem.kernel.nonnegative:
        u[:, :rank] = np.abs(u[:, :rank])
    u[counts == 0] = 0
    return start


def _factors_and_biases(side: Factor, rank: int) -> tuple[Array, Array]:
    """Return a side's factors, and its biases, which are 0 if its vectors have none."""
    factors = np.concatenate([part[:, :rank] for part in side.parts])
    return factors, np.concatenate([part[:, rank:].sum(axis=1) for part in side.parts])


def _scaled(factors: Factors, scale: float) -> Factors:
    """Return the factors whose scores are so many times these ones'."""
    if scale == 1:
        return factors
    users, items, root = factors.users, factors.items, scale**0.5
    return Factors(
        users * root, items * root, factors.user_biases * scale, factors.item_biases * scale
    )
