"""The products DB and RH as rounds: coded, or on replicated blocks of rows."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.caches import Lazy
from coded_als.codes.entangled import EntangledCode
from coded_als.data.ratings import times
from coded_als.kernels.method import Operation
from coded_als.planning.columns import LAST_PRODUCT_COLUMNS
from coded_als.planning.costs import product_work
from coded_als.solvers.backend import Meanwhile, Products
from coded_als.solvers.basis import Basis
from coded_als.solvers.scaled import ScaledRatings
from common.messages import BlockProduct
from master_service.backend.basis import HeldBasis
from master_service.backend.gram import form_gram
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.schemes.blocks import Replicated, RowRange
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.schemes.columns import ColumnRound
from master_service.cluster.schemes.entangled import EntangledRound, Gram, Operand
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Content, Placement, Request, Slot

_OVERLAPPED_BYTES = 1 << 22  # with a smaller operand, there is too little work to overlap


class ClusterProducts(Products):
    """The part of `Products` that does not depend on how the workers hold the ratings."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator

    def basis(self, rows: Array) -> Basis:
        return HeldBasis(rows, self._coordinator)


class ProductChecks:
    """Freivalds' checks for products with X, the scaled ratings laid tall, or some of its rows."""

    def __init__(self, x: ScaledRatings) -> None:
        self._x, self._longest_sum = x, sum(int(counts.max()) for counts in x.data.counts)

    def db(self, rows: slice | None = None) -> FreivaldsCheck:
        def times_y(y: Array) -> Array:
            return self._transposed_times(self._x.times_vector(y)[rows or slice(None)], rows)

        return self._check("DB", rows, self._x.shape[1], self._x.squared_norm, times_y)

    def rh(self, rows: slice | None = None) -> FreivaldsCheck:
        length = rows.stop - rows.start if rows else self._x.shape[0]
        times_y = partial(self._transposed_times, rows=rows)
        return self._check("RH", rows, length, self._x.squared_norm**0.5, times_y)

    def _check(
        self,
        product: str,
        rows: slice | None,
        length: int,
        norm: float,
        times_y: Callable[[Array], Array],
    ) -> FreivaldsCheck:
        x = self._x

        def make() -> FreivaldsCheck:
            return FreivaldsCheck((x.shape[1], length), norm, times_y, self._longest_sum).detached()

        return make() if rows else x.data.statistic((product, x.key, x.precision), make)

    def _transposed_times(self, vector: Array, rows: slice | None) -> Array:
        """Return the transpose of these rows of the tall X, times one vector."""
        padding = (rows.start, self._x.shape[0] - rows.stop) if rows else 0
        return self._x.times_vector(np.pad(vector, padding), transposed=True)


class CodedProducts(ClusterProducts):
    """Codes the products with the ratings, by whichever code the plan in force has."""

    def __init__(self, x: ScaledRatings, coordinator: Coordinator) -> None:
        super().__init__(coordinator)
        self._x, self._checks = x, ProductChecks(x)
        self._by_user, self._tall = x.rows(0), x.rows(1 - x.short_side)
        self._grams: dict[str, Gram] = {}

    def db(self, b: Array) -> Array:
        return self.db_beside(b, lambda: None)

    def db_beside(self, b: Array, meanwhile: Meanwhile) -> Array:
        b, once = b.astype(self._x.precision, copy=False), cache(meanwhile)
        latest: ColumnRound | None = None

        def make_round(placement: Placement) -> ColumnRound | EntangledRound:
            nonlocal latest
            plan = placement.plan
            if plan.code == "column":
                latest = self._by_columns(placement, "gram", b)
                return latest
            code = EntangledCode(plan.p, 1, plan.r)
            right = Operand("B", np.ascontiguousarray(b), held=False)
            return EntangledRound(placement, code, self._d(plan.shares_built_by), right)

        def overlapped() -> None:
            once()
            if latest:
                latest.prepare_check()

        is_large = b.nbytes >= _OVERLAPPED_BYTES
        product = self._coordinator.run("DB", make_round, overlapped if is_large else None)
        once()
        return product

    def rh(self, h: Array) -> Array:
        x = self._x
        if self._coordinator.plan().code != "column":  # the workers hold D, and no R
            return times(x.tall, h, x.precision)
        h = h.astype(x.precision, copy=False)
        parts = [self._rh(h[:, columns]) for columns in panels(h.shape[1], 1, LAST_PRODUCT_COLUMNS)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _rh(self, h: Array) -> Array:
        def make_round(placement: Placement) -> ColumnRound:
            if placement.plan.code != "column":
                raise _NoRatingsHeld
            return self._by_columns(placement, "times", h)

        try:
            return self._coordinator.run("RH", make_round)
        except _NoRatingsHeld:
            return times(self._x.tall, h, self._x.precision)

    def _by_columns(self, placement: Placement, operation: Operation, b: Array) -> ColumnRound:
        matrix, check_of = self._tall, self._checks.db if operation == "gram" else self._checks.rh
        # Workers that hold all the ratings take them as they are stored, which spares transposing.
        if placement.plan.p == 1 and self._x.short_side == 0:
            matrix = self._by_user
            operation = "transposed_gram" if operation == "gram" else "transposed_times"
        return ColumnRound(placement, matrix, operation, b, check_of, self._coordinator.buffers)

    def _d(self, built_by: str) -> Gram:
        x = self._x
        if built_by not in self._grams:
            form = Lazy(lambda: form_gram(x.tall, x.precision)) if built_by == "master" else None
            content = Content(x.data.selection.dataset, "gram", (*x.data.selection.steps, *x.key))
            self._grams[built_by] = Gram(x.tall, x.precision, content, form)
        return self._grams[built_by]


class _NoRatingsHeld(Exception):
    """The job was planned anew in mid-product, to a code under which workers hold no ratings."""


class ReplicatedProducts(ClusterProducts):
    """DB is the sum of Rᵢᵀ(RᵢB) over blocks of rows Rᵢ, so D is never formed."""

    def __init__(self, x: ScaledRatings, coordinator: Coordinator) -> None:
        super().__init__(coordinator)
        self._checks = ProductChecks(x)
        self._tall = Replicated(x.rows(1 - x.short_side))

    def db(self, b: Array) -> Array:
        return self._coordinator.run(
            "DB", partial(_BlockProducts, self._tall, "gram", b, self._checks.db)
        )

    def rh(self, h: Array) -> Array:
        make_round = partial(_BlockProducts, self._tall, "times", h, self._checks.rh)
        return self._coordinator.run("RH", make_round)


class _BlockProducts(ReplicatedRound[Array]):
    """Asks for XᵀXB (`gram`) or XB (`times`) of each row range X. B and answers are transposed."""

    def __init__(
        self,
        tall: Replicated,
        operation: Operation,
        b: Array,
        check_of: Callable[[slice | None], FreivaldsCheck],
        placement: Placement,
    ) -> None:
        super().__init__(tall.blocks(placement.plan), placement)
        self._matrix, self._operation, self._check_of = tall.matrix, operation, check_of
        self._vectors = np.ascontiguousarray(b.T, tall.matrix.dtype)

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        tall, rows, vectors = self._matrix, row_range.rows_in_block, self._vectors
        is_gram, count = self._operation == "gram", rows.stop - rows.start
        kernel = BlockProduct(
            operation=self._operation, width=tall.width, first_row=rows.start, end_row=rows.stop
        )
        visits, sides = (1 + is_gram) * row_range.entries, (count, tall.width)
        work = product_work(visits, sides, len(vectors), vectors.itemsize, is_dense=tall.is_dense)
        shape = len(vectors), tall.width if is_gram else count
        return Request(slot, kernel, (), {"vectors": vectors}, shape, work)

    def join(self, parts: list[RangeResult]) -> Array:
        b, results = self._vectors.T, [part.result for part in parts]
        whole = (_total(results) if self._operation == "gram" else np.hstack(results)).T
        # Checking one range takes a pass over the ratings, so that is done only if the whole is
        # wrong.
        if not self._check_of(None).discrepancy(b, whole) <= 1:
            for part in parts:
                if not self._check_of(part.row_range.rows).discrepancy(b, part.result.T) <= 1:
                    part.attempt.reject()
        return whole


def _total(parts: list[Array]) -> Array:
    total = parts[0].copy()
    with np.errstate(over="ignore", invalid="ignore"):  # a wrong answer may be huge
        for part in parts[1:]:
            total += part
    return total
