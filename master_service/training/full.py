"""Trains the `full` objective; `solvers` has its equations and letters."""

import numpy as np

from master_service.datasets.ratings import Matrix
from master_service.planning.inputs import Workload
from master_service.planning.planner import nearest_plan
from master_service.training.coded_products import CodedProducts, PaperProducts
from master_service.training.context import Context, Factors
from master_service.training.solvers.algebra import balance
from master_service.training.solvers.als import Loss, als, other_factor


def train_full(matrix: Matrix, context: Context) -> Factors:
    options, team = context.options, context.team
    transposed = matrix.shape[0] < matrix.shape[1]
    tall = (matrix.T if transposed else matrix).astype(np.float64)
    side = tall.shape[1]
    workload = Workload(matrix.shape[0], matrix.shape[1], int(matrix.size), options)
    plan = team.start(lambda fleet: nearest_plan(workload, fleet))
    products = (PaperProducts if options.solver == "paper" else CodedProducts)(tall, team, plan)
    values = tall if isinstance(tall, np.ndarray) else tall.data
    loss = Loss(float(np.sum(values**2)), options.regularization or 0.0, plan.precision)

    start = np.random.default_rng(options.seed).standard_normal((side, options.rank))
    noise = 100 * float(np.finfo(plan.precision).eps) * loss.squared_norm
    b, converged = context.iterate(als(products, start, loss), noise)

    context.progress.phase("finish")
    other, error = other_factor(products, b, loss)
    other, b, sigma = balance(other, b)
    if len(sigma) < options.rank:
        context.progress.note(
            f"rank {options.rank} is more than this {matrix.shape[0]}×{matrix.shape[1]} matrix "
            f"supports: only {len(sigma)} factors are non-zero"
        )
    final = error + 2 * loss.regularization * float(sigma.sum())
    users, items = (b, other) if transposed else (other, b)
    return Factors(users, items, final, converged)
