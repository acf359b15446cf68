"""Trains the `full` objective; `solvers` has its equations and letters."""

import numpy as np

from common.arrays import Array
from master_service.cluster.coded import held_product
from master_service.datasets.ratings import Matrix
from master_service.planning.planner import relaxed_plan
from master_service.training.context import Context, Factors
from master_service.training.solvers.algebra import balance
from master_service.training.solvers.als import Loss, als


def train_full(matrix: Matrix, context: Context) -> Factors:
    options, team = context.options, context.team
    transposed = matrix.shape[0] < matrix.shape[1]
    tall = (matrix.T if transposed else matrix).astype(np.float64)
    side = tall.shape[1]
    plan = team.start(lambda workers: relaxed_plan(options, side, len(workers)))

    gram = tall.T @ tall
    d = np.ascontiguousarray(
        gram if isinstance(gram, np.ndarray) else gram.toarray(), plan.precision
    )
    loss = Loss(float(np.trace(d, dtype=float)), options.regularization or 0.0, plan.precision)

    def times_d(b: Array) -> Array:
        return team.run("DB", lambda seating: held_product("D", d, b, seating))

    start = np.random.default_rng(options.seed).standard_normal((side, options.rank))
    noise = 100 * float(np.finfo(plan.precision).eps) * loss.squared_norm
    b, converged = context.iterate(als(times_d, start, loss), noise)

    context.progress.phase("finish")
    f = b.T @ b
    other = tall @ (b @ loss.inverse(loss.shifted(f)))
    # `other` solves its least squares, so RB = other · (F + λI), and R is not needed again.
    error = loss.squared_norm - np.sum((other.T @ other) * (2 * loss.shifted(f) - f))
    other, b, sigma = balance(other, b)
    if len(sigma) < options.rank:
        context.progress.note(
            f"rank {options.rank} is more than this {matrix.shape[0]}×{matrix.shape[1]} matrix "
            f"supports: only {len(sigma)} factors are non-zero"
        )
    final = max(0.0, float(error)) + 2 * loss.regularization * float(sigma.sum())
    users, items = (b, other) if transposed else (other, b)
    return Factors(users, items, final, converged)
