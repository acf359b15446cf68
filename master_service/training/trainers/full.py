"""Trains the `full` objective; `solvers` has its equations and letters."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.internal.arrays import Array, panels
from coded_als.internal.objectives.full import Full
from coded_als.internal.ratings import Sparse
from master_service.training.context import Context, Factors, Trained
from master_service.training.products.coded import CodedProducts
from master_service.training.products.local import Products
from master_service.training.products.paper import PaperProducts
from master_service.training.products.replicated import ReplicatedProducts
from master_service.training.solvers import State
from master_service.training.solvers.algebra import balance
from master_service.training.solvers.als import Loss, als_step, other_factor
from master_service.training.solvers.krylov import (
    krylov_factor,
    krylov_loss,
    krylov_start,
    krylov_step,
)


def train_full(objective: Full, context: Context) -> Trained:
    options, plan, data, initial = context.options, context.plan, context.data, context.initial
    matrix = data.fitted
    # Damping weights a cell by the square of these. Scaling R by them keeps the problem linear.
    dampings = objective.user_damping, objective.item_damping
    scales = [np.maximum(n, 1.0) ** -a for n, a in zip(data.counts, dampings, strict=True)]
    scaled = _scaled(matrix, plan.precision, *scales) if any(dampings) else matrix
    short = int(matrix.shape[0] >= matrix.shape[1])  # which side B is: 0 users, 1 items
    tall = scaled if short else scaled.T

    kind = PaperProducts if options.solver == "paper" else CodedProducts
    products = (kind if plan.scheme == "coded" else ReplicatedProducts)(tall, context.team, plan)
    loss = Loss(_squared_norm(scaled), objective.penalty, plan.precision)
    start = np.random.default_rng(options.seed).standard_normal((tall.shape[1], options.rank))
    if initial:
        earlier = (initial.users, initial.items)[short] * scales[short][:, None]
        # Columns of zeros would stay so for ever.
        start = np.where(earlier.any(axis=0), earlier, start * (np.std(earlier) or 1))
    b, converged = _solve(products, start, loss, context)

    other, error = other_factor(products, b, loss)
    other, b, sigma = balance(other, b)
    if len(sigma) < options.rank:
        shrunk = f" at regularization {loss.regularization:g}" if loss.regularization else ""
        context.progress.note(
            f"rank {options.rank} is more than this {matrix.shape[0]}×{matrix.shape[1]} matrix "
            f"supports{shrunk}: only {len(sigma)} factors are non-zero"
        )
    users, items = (
        (factor / scale[:, None]).astype(plan.precision)
        for factor, scale in zip((other, b) if short else (b, other), scales, strict=True)
    )
    factors = Factors(users, items, np.zeros_like(users[:, 0]), np.zeros_like(items[:, 0]))
    return Trained(factors, error + 2 * loss.regularization * float(sigma.sum()), converged)


def _solve(products: Products, start: Array, loss: Loss, context: Context) -> tuple[Array, bool]:
    rank, is_krylov = context.options.rank, context.data.workload.solver == "krylov"

    def step(state: State) -> tuple[State, float]:
        if is_krylov:
            return krylov_step(products, state, rank, loss)
        b, value = als_step(products, state["B"], loss)
        return {"B": b}, value

    noise = 10 * float(np.finfo(loss.precision).eps) * loss.squared_norm
    first = krylov_start(start, loss.precision) if is_krylov else {"B": start}
    # A singular value that is still on its way up to λ does not show in the loss.
    plain = partial(krylov_loss, rank=rank, loss=replace(loss, regularization=0))
    gauge = plain if is_krylov and loss.regularization else None
    last, converged = context.iterate(step, first, noise, gauge)
    context.progress.phase("finish")
    return krylov_factor(last.state, rank, loss) if is_krylov else last.state["B"], converged


def _scaled(matrix: Any, precision: str, users: Array, items: Array) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix * (users[0] * items[0])  # every count is the same
    values = items.astype(precision).take(matrix.indices)
    values *= matrix.data
    values *= np.repeat(users.astype(precision), np.diff(matrix.indptr))
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _squared_norm(matrix: "Array | Sparse") -> float:
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    pieces = (values[rows].astype(float) for rows in panels(len(values), values[:1].size, 1 << 18))
    return sum(float(np.vdot(piece, piece)) for piece in pieces)
