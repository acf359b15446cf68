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
from typing import Any

import numpy as np

from coded_als.base.arrays import Array, ceil_div, inner_products, panels
from coded_als.factorizations.full.als import Loss
from coded_als.factorizations.full.drift import MOST_DRIFT, DriftProbes
from coded_als.factorizations.full.sizes import basis_capacity, block_width, extra_first_rounds
from coded_als.solvers.algebra import is_significant, significant_eigenpairs
from coded_als.solvers.backend import Products
from coded_als.solvers.basis import Basis, subtract_product
from coded_als.solvers.context import State

_SMALL_EIGENPROBLEM = 768  # up to this size float64 costs next to nothing
_MILD_DRIFT = 0.1  # projecting the basis out of such a block takes little of its length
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
        self._drift = DriftProbes(self._basis)
        self._known = np.empty(0)  # the part of a product that T foretells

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
        weights = (state["C"] @ y / squares).astype(b.dtype)
        for rows in panels(len(b), 1, 4096):
            b[rows] += state["residual"][rows] @ weights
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
        t, size = state["T"], len(state["T"])
        block, parts = self._orthonormal(np.ascontiguousarray(state["residual"].T), size)
        if len(block) < width and block_width(self._rank) < self._rank:
            block = self._topped_up(size, size + len(block), width)
        if not len(block):
            return state
        end = size + len(block)
        coupling = np.pad(parts, ((0, len(block) - len(parts)), (0, 0))) @ state["C"]
        # T couples the block only to C's non-zero columns: the last block, or all after a restart.
        first = int(np.argmax(np.append(coupling.any(axis=0), True)))
        if self._known.shape != block.shape:
            self._known = np.empty_like(block)

        def meanwhile() -> None:
            weights = coupling[:, first:].astype(block.dtype)
            np.matmul(weights, self._basis[first:size], out=self._known)
            self._drift.extend(end)

        product = np.ascontiguousarray(self._products.db_beside(block.T, meanwhile).T, block.dtype)
        product -= self._known
        diagonal = block @ product.T
        subtract_product(product, diagonal.T, block)
        grown = np.empty((end, end))
        grown[:size, :size], grown[size:, :size], grown[:size, size:] = t, coupling, coupling.T
        grown[size:, size:] = (diagonal + diagonal.T) / 2
        return {
            "Q0": self._basis[:end].T,
            "T": grown,
            "residual": product.T,
            "C": np.eye(len(block), end, size),
        }

    def _topped_up(self, size: int, end: int, width: int) -> Array:
        """Return the block from `size` to `end`, with random directions that make it this wide."""
        count, side = min(size + width, len(self._basis)) - end, self._basis.shape[1]
        fresh = np.random.default_rng([self._seed, size]).standard_normal((count, side))
        fresh = fresh.astype(self._basis.dtype)
        Basis(self._basis).project_out(fresh, end)
        return self._basis[size : end + len(self._orthonormal(fresh, end)[0])]

    def _orthonormal(self, vectors: Array, size: int) -> tuple[Array, Array]:
        """Put orthonormal rows that span these vectors into the basis, after its first `size`.

        Return those rows, and their inner products with the vectors. The vectors must already be
        orthogonal to the basis, but for rounding, which may be taken out of them.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            gram = inner_products(vectors.T)
        if vectors.dtype != float and not _is_well_conditioned(gram):
            gram = inner_products(vectors.T.astype(float))
        turn, parts = _orthonormalising(gram)
        room, epsilon = self._basis[size:], np.finfo(vectors.dtype).eps
        drift, fits = self._drift.measure(vectors, turn, size), len(turn) <= len(room)
        is_whole = fits and len(turn) == len(vectors) > 0
        if is_whole and drift < _MILD_DRIFT and np.linalg.cond(turn) ** 2 <= _ORTHONORMAL:
            # Normalising magnifies no error here, so one pass is enough.
            if drift > MOST_DRIFT * epsilon:
                taken = self._algebra.project_out(vectors, size).astype(float)
                turn, parts = _orthonormalising(gram - taken @ taken.T)
            return np.matmul(turn.astype(vectors.dtype), vectors, out=room[: len(turn)]), parts
        block = np.matmul(
            turn.astype(vectors.dtype), vectors, out=room[: len(turn)] if fits else None
        )
        if drift > MOST_DRIFT * epsilon:
            self._algebra.project_out(block, size)
        values, directions = np.linalg.eigh(inner_products(block.T))
        if fits and (np.abs(values - 1) <= _ORTHONORMAL * epsilon).all():
            return block, parts
        kept = np.flatnonzero(values > 0.1)[::-1][: len(room)]  # the others were only rounding
        roots, directions = np.sqrt(values[kept]), directions[:, kept]
        room[: len(kept)] = (directions / roots).T.astype(block.dtype) @ block
        return room[: len(kept)], (directions * roots).T @ parts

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
        self._drift.clear()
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


def _orthonormalising(gram: Array) -> tuple[Array, Array]:
    """Return W for which WZ has orthonormal rows, given ZZᵀ; and those rows' products with Z's."""
    values, directions = significant_eigenpairs(gram)
    return (directions / np.sqrt(values)).T, (directions * np.sqrt(values)).T


def _is_well_conditioned(gram: Array) -> bool:
    """Return whether float32 was enough for this Gram matrix."""
    if not np.isfinite(gram).all() or not gram.size:
        return False
    values = np.linalg.eigvalsh(gram)
    # Squares below 1e-25 have underflowed.
    return bool(values[0] > max(_FLOAT32_RESOLUTION * values[-1], 1e-25))
