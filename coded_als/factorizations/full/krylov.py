"""Block Lanczos: the optimum that ALS approaches, in far fewer products.

ALS forgets each product after using it. This keeps them all, as an orthonormal basis Q with

    DQ = QT + residual · C        so that T = QᵀDQ

and takes the best rank-d part of their whole span. From T's leading eigenpairs (σ², y):

    B    = Q y √max(σ − λ, 0)
    loss = ‖R‖² − Σ max(σ − λ, 0)²

The residual is what the last product had outside the span, and makes the next block. An iteration
multiplies at least d vectors, in blocks that may be narrower than d. The state holds "Q0", which is
a view of the basis, "T", "residual", "C", and T's leading eigenvalues as "squares".
"""

import itertools
import math
from typing import Any

import numpy as np

from coded_als.base.arrays import Array, ceil_div, inner_products
from coded_als.factorizations.full.als import Loss
from coded_als.factorizations.full.sizes import basis_capacity, block_width, extra_first_rounds
from coded_als.solvers.algebra import is_significant, significant_eigenpairs
from coded_als.solvers.backend import Products
from coded_als.solvers.basis import Basis, subtract_product
from coded_als.solvers.context import State

_SMALL_EIGENPROBLEM = 768  # up to this size float64 costs next to nothing
# From this many vectors on, T gives a good estimate of D's norm. `_orthonormal` needs that to skip
# some of its work, which for a smaller basis is cheap anyway.
_LARGE_BASIS = 256
_MOST_DRIFT = 100  # in ε: how far from orthogonal to the older vectors a block may be left
_FLOAT32_RESOLUTION = 1e-4  # the least ratio of a Gram matrix's eigenvalues that float32 resolves
_ORTHONORMAL = 16  # a Gram matrix within this many ε of I is as good as another pass would make it
_EQUAL = 1e-5  # eigenvalues that differ by less than this fraction count as one repeated


class Lanczos:
    """Owns the basis, which is allocated once and grows in place. It has a vector in each row."""

    def __init__(
        self, products: Products, side: int, rank: int, loss: Loss, seed: int, capacity: int = 0
    ) -> None:
        self._products, self._rank, self._loss, self._seed = products, rank, loss, seed
        self._capacity = capacity or basis_capacity(rank)
        self._basis = np.empty((min(self._capacity, side), side), loss.precision)
        self._algebra = products.basis(self._basis)
        self._norm = math.inf  # of D, once it is known
        # Whether the next block may skip the older vectors, since the last one did not.
        self._may_drift = False

    def start(self, block: Array) -> State:
        """Return the state before any product. Later blocks are as wide as this first one."""
        residual = block.astype(self._loss.precision)
        return {
            "Q0": self._basis[:0].T,
            "T": np.zeros((0, 0)),
            "residual": residual,
            "C": np.zeros((block.shape[1], 0)),
        }

    def step(self, state: State) -> tuple[State, float]:
        """Return the state after one iteration, and its loss.

        A restart rewrites the basis, and so updates the given state to an equivalent one.
        """
        self._adopt(state)
        width = self._next_width(state)
        rounds = ceil_div(self._rank, width)
        rounds += 0 if len(state["T"]) else extra_first_rounds(self._rank, width)
        if len(state["T"]) + rounds * width > self._capacity < self._basis.shape[1]:
            self._restart(state, min(2 * self._rank, self._capacity - rounds * width))
        for _ in range(rounds):
            state = self._extended(state, width)
        if "squares" not in state:
            values = self._eigh(state["T"], eigvals_only=True)
            state = state | {"squares": np.maximum(values[::-1][: self._rank], 0).astype(float)}
        return state, self.loss_of(state, self._loss.regularization)

    def loss_of(self, state: State, regularization: float) -> float:
        """Return the least loss within the span, for this λ."""
        self._adopt(state)
        explained = np.sum(np.maximum(np.sqrt(state["squares"]) - regularization, 0) ** 2)
        return max(0.0, self._loss.squared_norm - float(explained))

    def factor(self, state: State) -> Array:
        """Return the best B, taken one step of ALS further: its product with D is known already.

        It has fewer columns than the rank if the matrix supports no more.
        """
        self._adopt(state)
        squares, y = self._weights(state)
        b = self._algebra.combined(y.T).T
        # DQy = Qyσ² + residual · Cy, and ALS's G is 1/σ² at this B.
        b += state["residual"] @ (state["C"] @ y / squares).astype(b.dtype)
        return b if len(squares) else np.zeros((len(b), 1), b.dtype)

    def filled(self, state: State) -> State:
        """Add blocks, with no restart, until the basis is full or no new direction is left."""
        self._adopt(state)
        width = block_width(self._rank)
        while len(state["T"]) < len(self._basis):
            before, state = state, self._extended(state, width)
            if state is before:
                break
        return state

    def ritz(self, state: State) -> tuple[Array, Array]:
        """Return the best B within the span, and its σ. Both B and RB have orthogonal columns."""
        squares, y = self._weights(state)
        return self._algebra.combined(y.T).T, np.sqrt(squares)

    def _weights(self, state: State) -> tuple[Array, Array]:
        """Return the leading σ² that are more than rounding, and the y for which B is Qy."""
        squares, y = self._leading(state["T"], self._rank)
        kept = is_significant(squares, self._loss.precision)
        squares, y = squares[kept], y[:, kept]
        return squares, y * np.sqrt(np.maximum(np.sqrt(squares) - self._loss.regularization, 0))

    def _extended(self, state: State, width: int) -> State:
        """Return the state with one more block, or the same state if no new direction is left."""
        t, residual, size = state["T"], state["residual"], len(state["T"])
        if size >= _LARGE_BASIS and self._norm == math.inf:
            self._norm = float(np.linalg.eigvalsh(t[:_LARGE_BASIS, :_LARGE_BASIS])[-1])
        block = self._orthonormal(residual.T, size, self._norm)[: len(self._basis) - size]
        if len(block) < width and block_width(self._rank) < self._rank:
            block = self._topped_up(block, size, width)
        if not len(block):
            return state
        end = size + len(block)
        self._basis[size:end] = block
        product = self._products.db(block.T).T
        # T couples the block only to C's non-zero columns: the last block, or all after a restart.
        coupling, diagonal = (block @ residual).astype(float) @ state["C"], block @ product.T
        first = int(np.argmax(np.append(coupling.any(axis=0), True)))
        known = np.hstack([coupling[:, first:], diagonal.T]).astype(block.dtype)
        product = np.ascontiguousarray(product, block.dtype)
        subtract_product(product, known, self._basis[first:end])
        grown = np.empty((end, end))
        grown[:size, :size], grown[size:, :size], grown[:size, size:] = t, coupling, coupling.T
        grown[size:, size:] = (diagonal + diagonal.T) / 2
        return {
            "Q0": self._basis[:end].T,
            "T": grown,
            "residual": product.T,
            "C": np.eye(len(block), end, size),
        }

    def _topped_up(self, block: Array, size: int, width: int) -> Array:
        """Return the block filled with random directions, which products alone would not reach."""
        end, side = size + len(block), self._basis.shape[1]
        count = min(width - len(block), len(self._basis) - end)
        self._basis[size:end] = block
        fresh = np.random.default_rng([self._seed, size]).standard_normal((count, side))
        fresh = fresh.astype(block.dtype)
        Basis(self._basis).project_out(fresh, slice(0, end))
        return np.vstack([block, self._orthonormal(fresh, end, math.inf)])

    def _orthonormal(self, vectors: Array, size: int, scale: float) -> Array:
        """Return orthonormal rows that span these, and are orthogonal to the first `size` vectors.

        `vectors` must already be orthogonal to those, up to a rounding error of about ε · `scale`.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            gram = inner_products(vectors.T)
        if vectors.dtype != float and not _is_well_conditioned(gram):
            gram = inner_products(vectors.T.astype(float))
        values, directions = significant_eigenpairs(gram)
        block: Array = (directions / np.sqrt(values)).T.astype(vectors.dtype) @ vectors
        # Normalising magnified that rounding error, so project the basis out again. If the error is
        # still mild, every second block is projected against only the two blocks before it.
        is_mild = len(values) == len(vectors) > 0 and scale < _MOST_DRIFT * np.sqrt(values[-1])
        drifts = self._may_drift and is_mild
        self._algebra.project_out(block, slice(max(0, size - 2 * len(block)) * drifts, size))
        self._may_drift = not drifts
        values, directions = np.linalg.eigh(inner_products(block.T))
        if (np.abs(values - 1) <= _ORTHONORMAL * np.finfo(block.dtype).eps).all():
            return block
        kept = values > 0.1  # the others were nothing but rounding
        turn = (directions[:, kept] / np.sqrt(values[kept])).T.astype(block.dtype)
        return np.asarray(turn @ block)

    def _next_width(self, state: State) -> int:
        """Return the width of this iteration's blocks.

        Products find only as many copies of a repeated eigenvalue as a block is wide. Where that
        many have shown up there may be more, so the blocks widen to the rank.
        """
        width = max(block_width(self._rank), state["residual"].shape[1])
        squares = state.get("squares", np.zeros(0))
        squares = squares[squares > _EQUAL * squares.max(initial=0)]
        firsts, lasts = squares[: max(0, len(squares) - width + 1)], squares[width - 1 :]
        return self._rank if (firsts - lasts <= _EQUAL * firsts).any() else width

    def _restart(self, state: State, count: int) -> None:
        """Shrink the basis to its best directions, to bound memory and T's eigenproblem."""
        squares, y = self._leading(state["T"], count)
        self._algebra.rotate(y.T)
        self._may_drift = False
        state.update(Q0=self._basis[: len(squares)].T, T=np.diag(squares), C=state["C"] @ y)

    def _leading(self, t: Array, count: int) -> tuple[Array, Array]:
        """Return T's largest eigenvalues, descending, and their vectors."""
        values, vectors = self._eigh(t, eigvals_only=False)
        return values[::-1][:count].astype(float), vectors[:, ::-1][:, :count].astype(float)

    def _eigh(self, t: Array, *, eigvals_only: bool) -> Any:
        """Return T's rising eigenvalues and any vectors. A large T takes the basis' precision."""
        if len(t) <= _SMALL_EIGENPROBLEM:
            return np.linalg.eigvalsh(t) if eigvals_only else np.linalg.eigh(t)
        from scipy.linalg import eigh, eigvalsh  # slow to import, but NumPy would widen float32

        copy = t.astype(self._basis.dtype).T
        return (
            eigvalsh(copy, overwrite_a=True)
            if eigvals_only
            else eigh(copy, overwrite_a=True, driver="evd")
        )

    def _adopt(self, state: State) -> None:
        """Move a checkpoint's vectors into the basis.

        The first release's checkpoints have a block in each of "Q0", "Q1", …, and no "C" or
        "squares".
        """
        if state["Q0"].base is self._basis:
            return
        names = itertools.takewhile(state.__contains__, (f"Q{n}" for n in itertools.count()))
        size, width = 0, state["residual"].shape[1]
        for block in [state.pop(name) for name in names]:
            self._basis[size : size + block.shape[1]] = block.T
            size += block.shape[1]
        state["Q0"] = self._basis[:size].T
        if "C" not in state:
            state["C"] = np.eye(width, size, size - width)
            state["squares"] = np.maximum(self._leading(state["T"], self._rank)[0], 0)


def _is_well_conditioned(gram: Array) -> bool:
    """Return whether float32 was enough for this Gram matrix."""
    if not np.isfinite(gram).all() or not gram.size:
        return False
    values = np.linalg.eigvalsh(gram)
    # Squares below 1e-25 have underflowed.
    return bool(values[0] > max(_FLOAT32_RESOLUTION * values[-1], 1e-25))
