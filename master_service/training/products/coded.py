"""DB and RH as coded rounds, by whichever code the plan in force has."""

import numpy as np

from coded_als.internal.arrays import Array, panels
from coded_als.internal.codes.entangled import EntangledCode
from coded_als.internal.lazy import Lazy
from coded_als.internal.planning.columns import LAST_PRODUCT_COLUMNS
from coded_als.internal.ratings import times
from common.messages import Operation
from master_service.cluster.schemes.columns import ColumnDemand
from master_service.cluster.schemes.entangled import EntangledDemand
from master_service.cluster.schemes.operands import Gram, Operand
from master_service.cluster.seats import Seating
from master_service.cluster.team import Team
from master_service.training.products.base import Products
from master_service.training.products.gram import form_gram
from master_service.training.products.scaled import ScaledRatings


class CodedProducts(Products):
    """Codes the products with the data. The others cost the master what encoding them would."""

    def __init__(self, x: ScaledRatings, team: Team) -> None:
        self._x, self._team = x, team
        # Under the column code workers hold the ratings as they are stored, by user. If the users
        # are the shorter side, the tall matrix is the transpose of what they hold.
        self._by_user, self._is_transposed = x.rows(0), x.short_side == 0
        self._grams: dict[str, Gram] = {}

    def db(self, b: Array) -> Array:
        b = b.astype(self._x.precision, copy=False)
        operation: Operation = "transposed_gram" if self._is_transposed else "gram"

        def demand(seating: Seating) -> ColumnDemand | EntangledDemand:
            plan = seating.plan
            if plan.code == "column":
                return ColumnDemand(seating, self._by_user, operation, b, self._x.db_check())
            code, right = (
                EntangledCode(plan.p, 1, plan.r),
                Operand("B", np.ascontiguousarray(b), held=False),
            )
            return EntangledDemand(seating, code, self._gram(plan.shares_built_by), right)

        return self._team.run("DB", demand)

    def rh(self, h: Array) -> Array:
        x = self._x
        if self._team.plan().code != "column":  # the workers hold D, and no R
            return times(x.tall, h, x.precision)
        h = h.astype(x.precision, copy=False)
        parts = [
            self._rh(h[:, columns]).T for columns in panels(h.shape[1], 1, LAST_PRODUCT_COLUMNS)
        ]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).T

    def _rh(self, h: Array) -> Array:
        operation: Operation = "transposed_times" if self._is_transposed else "times"

        def demand(seating: Seating) -> ColumnDemand:
            if seating.plan.code != "column":
                raise _NoRatingsHeld
            return ColumnDemand(seating, self._by_user, operation, h, self._x.rh_check())

        try:
            return self._team.run("RH", demand)
        except _NoRatingsHeld:
            return times(self._x.tall, h, self._x.precision)

    def _gram(self, built_by: str) -> Gram:
        x = self._x
        if built_by not in self._grams:
            form = Lazy(lambda: form_gram(x.tall, x.precision)) if built_by == "master" else None
            self._grams[built_by] = Gram(x.tall, x.precision, x.content, form)
        return self._grams[built_by]


class _NoRatingsHeld(Exception):
    """The job was planned anew in mid-product, to a code under which workers hold no ratings."""
