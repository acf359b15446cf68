"""Trains the objectives that solve a small least-squares problem for each user and item.

    implicit    Σ c·(p − uᵀv)² over all cells + λ(‖U‖² + ‖V‖²),  c = 1 + alpha·|r|,  p = [r > 0]
    explicit    Σ (r − mean − a − b − uᵀv)² over the entries + λ Σ count·‖u‖² + β Σ a², both sides

An iteration solves the items against the users, then the users against the items.
"""

from dataclasses import dataclass

import numpy as np

from common.arrays import Array
from common.messages import Solve
from master_service.cluster.replicated import Replicated
from master_service.datasets.ratings import Sparse
from master_service.training.context import Context, Factors, Trained
from master_service.training.solvers import State
from master_service.training.solvers.algebra import whitening


@dataclass(frozen=True)
class _Side:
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


class _Implicit:
    def __init__(self, context: Context) -> None:
        self.width, self._regularization = context.options.rank, context.regularization
        steps = context.options.inner_steps or 1
        self._kernel = Solve(regularization=1, steps=steps, alpha=context.options.alpha)

    def half_step(self, side: _Side, guess: Array, fixed: Array) -> tuple[Array, float]:
        """The side's new vectors, and the loss without the other side's penalty.

        All rows share the term YᵀY + λI. In a basis where that is the identity they need no d×d
        product, and conjugate gradients converge in a step or two.
        """
        gram = (fixed.T @ fixed).astype(float) + self._regularization * np.eye(self.width)
        white, back = (m.astype(fixed.dtype) for m in whitening(gram, fixed.dtype.name))
        offsets = np.zeros(len(fixed), fixed.dtype)
        solved, loss = side.solve(self._kernel, fixed @ white, offsets, guess @ back)
        return solved @ white.T, loss

    def penalty(self, side: _Side, vectors: Array) -> float:
        return self._regularization * float(np.vecdot(vectors, vectors).sum(dtype=float))


class _Explicit:
    """With biases, a vector's last coordinate is its bias, and meets a 1 on the other side."""

    def __init__(self, context: Context, mean: float) -> None:
        options = context.options
        self._rank, self.width, self._mean = options.rank, options.rank + options.biases, mean
        self._kernel = Solve(
            regularization=context.regularization,
            steps=options.inner_steps or 3,
            bias_regularization=options.bias_regularization if options.biases else None,
            nonnegative=options.nonnegative,
        )

    def half_step(self, side: _Side, guess: Array, fixed: Array) -> tuple[Array, float]:
        offsets = fixed[:, self._rank :].sum(axis=1) + self._mean
        fixed = fixed.copy()
        fixed[:, self._rank :] = 1
        return side.solve(self._kernel, fixed, offsets, guess)

    def penalty(self, side: _Side, vectors: Array) -> float:
        factors, biases = vectors[:, : self._rank], vectors[:, self._rank :].astype(float)
        weighted = float(np.vecdot(factors, factors).astype(float) @ side.counts)
        squares = float(np.vdot(biases, biases))
        return (
            self._kernel.regularization * weighted
            + (self._kernel.bias_regularization or 0) * squares
        )


def train_per_row(matrix: Sparse, initial: Factors | None, context: Context) -> Trained:
    options, precision = context.options, context.plan().precision
    rank, is_explicit = options.rank, options.objective == "explicit"
    mean = float(matrix.data.mean(dtype=float)) if is_explicit and options.biases else 0.0
    objective = _Explicit(context, mean) if is_explicit else _Implicit(context)
    users, items = (
        _Side(name, Replicated(name, rows, precision, context.team), np.diff(rows.indptr))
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
    if options.nonnegative:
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
