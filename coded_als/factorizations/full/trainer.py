"""Trains the `full` objective: ‖R − UVᵀ‖² + λ(‖U‖² + ‖V‖²), with absent cells as 0.

In this folder R is m×n and taken tall (transposed if m < n), so l = min(m, n) is its width. D = RᵀR
is l×l, and B is the l×d factor of the shorter side, for the rank d. The solvers `krylov` and `als`
ask for products, and know nothing of who computes them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from coded_als.base.arrays import Array
from coded_als.factorizations.full import Full
from coded_als.factorizations.full.als import Loss, als_step, finish
from coded_als.factorizations.full.krylov import Lanczos
from coded_als.factorizations.full.sizes import first_width, sketch_vectors
from coded_als.solvers.backend import Products
from coded_als.solvers.context import Context, Factors, State, Trained
from coded_als.solvers.scaled import ScaledRatings


@dataclass(frozen=True)
class Decomposition:
    """The optimum at one rank, from which every smaller rank and every spectral power follows."""

    users: Array
    items: Array
    sigma: Array  # the non-zero singular values, descending and less λ
    loss: float
    converged: bool

    def whole(self) -> Trained:
        """Return all the factors as they are, without a copy."""
        biases = (np.zeros(len(each), each.dtype) for each in (self.users, self.items))
        return Trained(Factors(self.users, self.items, *biases), self.loss, self.converged, 0)

    def truncated(self, objective: Full) -> Trained:
        """Return the factors for this objective's rank and spectral power."""
        rank, penalty = objective.rank, objective.penalty
        kept = np.zeros(len(self.sigma))
        kept[:rank] = self.sigma[:rank] * objective.spectral_filter(self.sigma[:rank])
        users, items = self.users[:, :rank], self.items[:, :rank]
        if objective.spectral_power:
            scales = np.zeros(rank, users.dtype)
            scales[: len(kept)] = np.sqrt(kept / self.sigma)[:rank]
            users, items = users * scales, items * scales
        users, items = np.ascontiguousarray(users), np.ascontiguousarray(items)
        factors = Factors(users, items, np.zeros_like(users[:, 0]), np.zeros_like(items[:, 0]))
        # Each singular value's part of the loss is a parabola with its least at the optimum.
        return Trained(
            factors, self.loss + float(np.sum((self.sigma - kept) ** 2)), self.converged, penalty
        )


def train(context: Context[Full]) -> Trained:
    return decompose(context).truncated(context.objective)


def decompose(context: Context[Full]) -> Decomposition:
    objective, (x, products, loss) = context.objective, _problem(context)
    solve = _by_lanczos if context.schedule.solver == "krylov" else _by_als
    b, converged = solve(products, _start(x, context), loss, context)

    other, b, sigma, final_loss = finish(products, b, loss)
    users, items = (other, b) if x.short_side else (b, other)
    if len(sigma) < objective.rank:
        shrunk = f" at regularization {loss.regularization:g}" if loss.regularization else ""
        context.progress.note(
            f"rank {objective.rank} is more than this {len(users)}×{len(items)} matrix "
            f"supports{shrunk}: only {len(sigma)} factors are non-zero"
        )
    users, items = (np.ascontiguousarray(each, x.precision) for each in _undamped(x, users, items))
    if missing := objective.rank - users.shape[1]:
        users, items = (np.pad(factor, ((0, 0), (0, missing))) for factor in (users, items))
    return Decomposition(users, items, sigma, final_loss, converged)


def sketch(
    context: Context[Full], earlier: State | None, user_rank: int | None = None
) -> tuple[Decomposition, State]:
    """Return a decomposition that is good enough for trials, and the state to go on from.

    It fills a basis of fixed size, and does not iterate until the loss settles. `earlier` is the
    state of a lower rank. The factors are Ritz vectors, which need no balancing. With
    `user_rank`, only so many of the users' factors are worked out.
    """
    rank, (x, products, loss) = context.objective.rank, _problem(context)
    lanczos = Lanczos(products, x.shape[1], rank, loss, context.schedule.seed, sketch_vectors(rank))
    state = lanczos.filled(earlier or lanczos.start(_start(x, context)))
    b, sigma = lanczos.ritz(state)
    wanted = slice(user_rank if x.short_side else None)
    h = b[:, wanted] / sigma[wanted].astype(b.dtype)
    other = products.rh(h) if len(sigma) else np.zeros((x.shape[0], 0), b.dtype)
    sigma = np.maximum(sigma - loss.regularization, 0)
    users, items = _undamped(x, *((other, b) if x.short_side else (b, other)))
    least = max(0.0, loss.squared_norm - float(sigma @ sigma))
    return Decomposition(users, items, sigma, least, converged=False), state


def _problem(context: Context[Full]) -> tuple[ScaledRatings, Products, Loss]:
    objective, precision = context.objective, context.backend.precision
    x = ScaledRatings(context.data, (objective.user_damping, objective.item_damping), precision)
    return x, context.backend.products(x), Loss(x.squared_norm, objective.penalty, precision)


def _undamped(x: ScaledRatings, users: Array, items: Array) -> tuple[Array, Array]:
    if x.is_damped:
        users /= x.scales[0][:, None]
        items /= x.scales[1][:, None]
    return users, items


def _start(x: ScaledRatings, context: Context[Full]) -> Array:
    """Return the first block: an earlier model's factor where there is one, and else random."""
    width = first_width(context.objective.rank, context.schedule.solver, bool(context.initial))
    start = np.random.default_rng(context.schedule.seed).standard_normal((x.shape[1], width))
    if not context.initial:
        return start
    earlier = (context.initial.users, context.initial.items)[x.short_side]
    earlier = earlier * x.scales[x.short_side][:, None]
    # Columns of zeros would stay so for ever.
    return np.where(earlier.any(axis=0), earlier, start * (np.std(earlier) or 1))


def _by_als(
    products: Products, start: Array, loss: Loss, context: Context[Full]
) -> tuple[Array, bool]:
    def step(state: State) -> tuple[State, float]:
        b, value = als_step(products, state["B"], loss)
        return {"B": b}, value

    last = context.iterate(step, {"B": start}, rounding=_rounding(loss))
    return last.state["B"], last.converged


def _by_lanczos(
    products: Products, start: Array, loss: Loss, context: Context[Full]
) -> tuple[Array, bool]:
    lanczos = Lanczos(products, len(start), context.objective.rank, loss, context.schedule.seed)
    # A singular value that is still on its way up to λ does not show in the loss.
    without_lambda = partial(lanczos.loss_of, regularization=0) if loss.regularization else None
    last = context.iterate(
        lanczos.step,
        lanczos.start(start),
        rounding=_rounding(loss),
        untrained_loss=loss.squared_norm,
        second_loss=without_lambda,
    )
    if "B" not in last.state:
        # From here on a checkpoint needs only B, and the basis' memory can serve the last product.
        last = replace(last, state={"B": lanczos.factor(last.state)})
        context.checkpoints.offer(last, save_if_due=False)
    return last.state["B"], last.converged


def _rounding(loss: Loss) -> float:
    """Return how much the loss may change by rounding alone: it is a difference from ‖R‖²."""
    return 10 * float(np.finfo(loss.precision).eps) * loss.squared_norm
