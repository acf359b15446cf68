"""Alternating least squares, for families that solve a small problem for each user and item.

An iteration solves the items against the users, then the users against the items. The state holds
their vectors as "U" and "V".
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.kernels.method import Method
from coded_als.solvers.backend import HalfStep, Vectors
from coded_als.solvers.context import Context, Factors, State, Trained
from coded_als.solvers.objective import Objective
from coded_als.solvers.row_check import Terms

_START_SIZE = 0.1  # the standard deviation of the users' first factors
_USERS, _ITEMS = 0, 1


class RowProblem(Protocol):
    """The least-squares problem of one user or item, which a family gives to `alternate`."""

    width: int  # of a vector: the rank, and then any bias
    method: Method
    penalties: Array  # 2 × width: each coordinate's flat penalty, and what each entry adds to it
    regularization: float  # λ, for ratings in the unit below
    unit: float  # the ratings are divided by this for training, and the model is scaled back

    def arrays(self, fixed: Vectors) -> dict[str, Array]:
        """Return the arrays that `Method` lists, for a half-step with these vectors fixed."""

    def terms(self, fixed: Array, values: Array) -> Terms:
        """Return what entries add to their rows' losses, given each one's fixed vector and value.

        Training never calls this. The cluster does, to check its workers' answers.
        """


def alternate(problem: RowProblem, context: Context[Objective]) -> Trained:
    """Return the factors that alternating half-steps lead to."""
    unit, precision = problem.unit, context.backend.precision
    data = context.data.mapped_by(replace(context.data.value_map, unit=unit))
    sides = context.backend.alternation(
        data.rows(_USERS, precision, as_sparse=True), data.rows(_ITEMS, precision, as_sparse=True)
    )

    def held(side: int, vectors: Any) -> Any:
        """Hand plain arrays, from the start or from a checkpoint, over to the backend."""
        return sides.hold(side, vectors) if isinstance(vectors, np.ndarray) else vectors

    def solve(side: int, fixed: Vectors, guess: Vectors | None) -> tuple[Vectors, float]:
        arrays = {name: array.astype(precision) for name, array in problem.arrays(fixed).items()}
        return sides.solve(HalfStep(side, problem.method, arrays, problem.terms, fixed, guess))

    def step(state: State) -> tuple[State, float]:
        u = held(_USERS, state["U"])
        v, _ = solve(_ITEMS, u, held(_ITEMS, state.get("V")))
        # The users' half-step returns all of the loss except the items' penalty.
        u, loss = solve(_USERS, v, u)
        loss += float(np.vdot(problem.penalties, v.squares))
        return {"U": u, "V": v}, unit**2 * max(0.0, loss)

    last = context.iterate(step, _start(problem, context))
    u, v, rank = np.asarray(last.state["U"]), np.asarray(last.state["V"]), context.objective.rank
    factors = Factors(
        np.ascontiguousarray(u[:, :rank]),
        np.ascontiguousarray(v[:, :rank]),
        u[:, rank:].sum(axis=1) + problem.method.mean,  # a sum of no columns, without biases
        v[:, rank:].sum(axis=1),
    )
    return Trained(_scaled(factors, unit), last.loss, last.converged, problem.regularization * unit)


def _start(problem: RowProblem, context: Context[Objective]) -> State:
    """Return the first state: random user vectors, and any earlier model's known vectors."""
    rank, initial, counts = context.objective.rank, context.initial, context.data.counts[0]
    u = np.zeros((len(counts), problem.width), context.backend.precision)
    random = np.random.default_rng(context.schedule.seed)
    for rows in panels(len(u), rank, 1 << 15):  # the float64 numbers stay in the cache
        u[rows, :rank] = random.normal(0, _START_SIZE, u[rows, :rank].shape)
    start = {"U": u}
    if initial:
        initial = _scaled(initial, 1 / problem.unit)
        known = initial.users.any(axis=1)
        start["V"] = v = np.zeros((len(initial.items), problem.width), u.dtype)
        u[known, :rank], v[:, :rank] = initial.users[known], initial.items
        u[known, rank:] = (initial.user_biases[known] - problem.method.mean)[:, None]
        v[:, rank:] = initial.item_biases[:, None]
    if problem.method.nonnegative:
        u[:, :rank] = np.abs(u[:, :rank])
    u[counts == 0] = 0
    return start


def _scaled(factors: Factors, scale: float) -> Factors:
    """Return the factors whose scores are `scale` times those of the given factors."""
    if scale == 1:
        return factors
    users, items, root = factors.users, factors.items, scale**0.5
    return Factors(
        users * root, items * root, factors.user_biases * scale, factors.item_biases * scale
    )
