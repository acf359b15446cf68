"""DB and RH as rounds on replicated blocks of R's rows."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.planning.costs import product_work
from common.messages import BlockProduct, Operation
from master_service.cluster.schemes.blocks import Stretch
from master_service.cluster.schemes.replicated import Replicated
from master_service.cluster.schemes.rows import Rows
from master_service.cluster.seats import Ask, Seat
from master_service.cluster.team import Team
from master_service.training.products.base import Products


class ReplicatedProducts(Products):
    """DB is the sum of Rᵢᵀ(RᵢB) over blocks of rows Rᵢ, so D is never formed."""

    def __init__(self, tall: Rows, team: Team) -> None:
        self._tall, self._blocks = tall, Replicated(tall, team)

    def db(self, b: Array) -> Array:
        first, *rest = self._run("DB", "gram", b)
        for answer in rest:
            first += answer
        return first.T

    def rh(self, h: Array) -> Array:
        return np.concatenate(self._run("RH", "times", h), axis=1).T

    def _run(self, product: str, operation: Operation, b: Array) -> list[Array]:
        """Return each stretch's answer, which is transposed."""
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

        return [answer.result for answer in self._blocks.run(product, lambda _: ask)]
