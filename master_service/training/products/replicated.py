"""DB and RH as rounds on replicated blocks of R's rows."""

from collections.abc import Callable

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.planning.costs import product_work
from common.messages import BlockProduct, Operation
from master_service.cluster.schemes.blocks import Stretch
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.schemes.replicated import Answer, Replicated
from master_service.cluster.seats import Ask, Seat
from master_service.cluster.team import Team
from master_service.training.products.base import Products
from master_service.training.products.scaled import ScaledRatings


class ReplicatedProducts(Products):
    """DB is the sum of Rᵢᵀ(RᵢB) over blocks of rows Rᵢ, so D is never formed."""

    def __init__(self, x: ScaledRatings, team: Team) -> None:
        self._x, self._tall = x, x.rows(1 - x.short_side)
        self._blocks = Replicated(self._tall, team)

    def db(self, b: Array) -> Array:
        return self._run("DB", "gram", b, _total, self._x.db_check)

    def rh(self, h: Array) -> Array:
        return self._run("RH", "times", h, np.hstack, self._x.rh_check)

    def _run(
        self,
        product: str,
        operation: Operation,
        b: Array,
        join: Callable[[list[Array]], Array],
        check_of: Callable[[slice | None], FreivaldsCheck],
    ) -> Array:
        """Return the product that `join` makes of the stretches' answers, which are transposed."""
        tall, is_gram = self._tall, operation == "gram"
        vectors = np.ascontiguousarray(b.T, tall.dtype)

        def ask(seat: Seat, stretch: Stretch) -> Ask:
            rows, visits = stretch.rows_in_block, (1 + is_gram) * stretch.entries
            kernel = BlockProduct(
                operation=operation, width=tall.width, first_row=rows.start, end_row=rows.stop
            )
            shape = len(vectors), tall.width if is_gram else rows.stop - rows.start
            work = product_work(
                visits,
                tall.width + rows.stop - rows.start,
                len(vectors),
                vectors.itemsize,
                is_dense=tall.is_dense,
            )
            return Ask(seat, kernel, (), {"vectors": vectors}, shape, work)

        def combine(answers: list[Answer]) -> Array:
            whole = join([answer.result for answer in answers]).T
            # A stretch's check takes a pass over the ratings, so it only serves to find a culprit.
            if not check_of(None).discrepancy(vectors.T, whole) <= 1:
                for answer in answers:
                    check = check_of(answer.stretch.rows)
                    if not check.discrepancy(vectors.T, answer.result.T) <= 1:
                        answer.attempt.reject()
            return whole

        return self._blocks.run(product, lambda _: ask, combine)


def _total(parts: list[Array]) -> Array:
    total = parts[0].copy()
    with np.errstate(over="ignore", invalid="ignore"):  # a wrong answer may be huge
        for part in parts[1:]:
            total += part
    return total
