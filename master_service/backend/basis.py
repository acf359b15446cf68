"""Products with a solver's basis as rounds, where the planner finds that faster.

Each worker keeps some coordinates of every basis vector, and is sent them only once. The master has
the whole basis, so it can send a late or lost worker's coordinates to another worker.
"""

from functools import partial

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.planning.estimate import DenseWork
from coded_als.solvers.basis import Basis, subtract_product
from common.messages import BasisProduct
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.schemes.blocks import Blocks, RowRange
from master_service.cluster.schemes.checks import FreivaldsCheck, norm, secret
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Placement, Request, Share, Slot

_PANEL_VECTORS = 64  # workers get only full panels; the master multiplies the rest itself


class HeldBasis(Basis):
    """The library's `Basis`, on the workers."""

    def __init__(self, rows: Array, coordinator: Coordinator) -> None:
        super().__init__(rows)
        self._coordinator, self.revision = coordinator, 0
        # Freivalds' test needs a secret y for each side of the basis Q, and the images yᵀQ and Qy,
        # which are extended as Q grows.
        self._secrets = [secret(length).astype(rows.dtype) for length in rows.shape]
        self._images = [np.zeros(length, rows.dtype) for length in rows.shape[::-1]]
        self._held = 0  # how many vectors the last product on the workers had

    def project_out(self, block: Array, end: int, start: int = 0) -> Array:
        if start or not (held := self._worth_holding(end, len(block), rounds=2)):
            return super().project_out(block, end, start)
        products = self._product(block, held, transpose=True)
        block -= self._product(products, held, transpose=False)
        return np.hstack([products, super().project_out(block, end, held)])

    def combined(self, weights: Array) -> Array:
        held = self._worth_holding(weights.shape[1], len(weights), rounds=1)
        return self._combined(weights, held) if held else super().combined(weights)

    def rotate(self, weights: Array) -> None:
        if held := self._worth_holding(weights.shape[1], len(weights), rounds=1):
            self.rows[: len(weights)] = self._combined(weights, held)
        else:
            super().rotate(weights)
        self.revision, self._held = self.revision + 1, 0

    def _combined(self, weights: Array, held: int) -> Array:
        weights, size = weights.astype(self.rows.dtype, order="C"), weights.shape[1]
        total = self._product(weights[:, :held], held, transpose=False)
        if held < size:
            subtract_product(total, -weights[:, held:], self.rows[held:size])
        return total

    def _worth_holding(self, size: int, count: int, rounds: int) -> int:
        """Return how many of the first vectors the workers should multiply by `count` others."""
        held, (capacity, side) = size - size % _PANEL_VECTORS, self.rows.shape
        itemsize = self.rows.itemsize
        # While the basis grows, only the new vectors are charged: the others serve many rounds.
        sent = count if rounds > 1 else max(0, held - self._held)
        work = DenseWork(
            rounds * held * count * side,
            itemsize,
            (rounds * count + sent) * side * itemsize,
            rounds * held * count * itemsize,
            rounds,
            capacity * side * itemsize,
        )
        return held if held and count and self._coordinator.is_faster(work) else 0

    def _product(self, vectors: Array, held: int, *, transpose: bool) -> Array:
        if held < self._held or not self._held:
            self._images[0][:], self._held = 0, 0
        new = slice(self._held, held)
        self._images[0] += self._secrets[0][new] @ self.rows[new]
        self._images[1][new], self._held = self.rows[new] @ self._secrets[1], held
        side = self.rows.shape[1]
        if transpose:
            shape, y, image = (side, held), self._secrets[0][:held], self._images[0]
        else:
            shape, y, image = (held, side), self._secrets[1], self._images[1][:held]
        check = FreivaldsCheck(shape, held**0.5, lambda _: image, shape[0], y)
        make_round = partial(
            _BasisRound, self.rows[:held], self.revision, vectors, transpose, check
        )
        return self._coordinator.run("QᵀZ" if transpose else "QC", make_round)


class _BasisRound(ReplicatedRound[Array]):
    """Asks for a `BasisProduct` with each range of the coordinates."""

    def __init__(
        self,
        q: Array,
        revision: int,
        vectors: Array,
        transpose: bool,
        check: FreivaldsCheck,
        placement: Placement,
    ) -> None:
        blocks = Blocks(np.arange(q.shape[1] + 1) * 256, placement.plan)
        blocks.shares = [
            [
                Share(f"basis-{block}-{n}", partial(_panel, n, q[rows, columns]), revision)
                for n, rows in enumerate(panels(len(q), 1, _PANEL_VECTORS))
            ]
            for block, columns in enumerate(blocks.rows)
        ]
        super().__init__(blocks, placement)
        self._q, self._transpose, self._check = q, transpose, check
        self._vectors = np.ascontiguousarray(vectors)

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        own, vectors = row_range.rows_in_block, self._operand(row_range)
        kernel = BasisProduct(transpose=self._transpose, first=own.start, end=own.stop)
        shape = len(vectors), len(self._q) if self._transpose else own.stop - own.start
        work = vectors.size * shape[1] * vectors.itemsize / 8
        return Request(slot, kernel, (), {"vectors": vectors}, shape, work)

    def join(self, parts: list[RangeResult]) -> Array:
        results = [part.result for part in parts]
        with np.errstate(over="ignore", invalid="ignore"):  # a wrong answer may be huge
            whole = np.asarray(sum(results)) if self._transpose else np.hstack(results)
        # Checking one range takes a pass over the basis, so that is done only if the whole is
        # wrong.
        if not self._check.discrepancy(self._vectors.T, whole.T) <= 1:
            for part in parts:
                q, vectors = self._q[:, part.row_range.rows], self._operand(part.row_range)
                _check_product(part, vectors.T, q.T if self._transpose else q)
        return whole

    def _operand(self, row_range: RowRange) -> Array:
        return self._vectors[:, row_range.rows] if self._transpose else self._vectors


def _check_product(part: RangeResult, a: Array, b: Array) -> None:
    """Reject an answer that is not AᵀB."""
    check = FreivaldsCheck(a.shape, norm(a), lambda y: a @ y.astype(a.dtype), len(a))
    if not check.discrepancy(b, part.result) <= 1:
        part.attempt.reject()


def _panel(number: int, vectors: Array) -> list[dict[str, Array]]:
    return [{f"basis-{number}": np.ascontiguousarray(vectors)}]
