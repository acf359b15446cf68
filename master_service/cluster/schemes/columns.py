"""The column code as a round. Every slot is asked, and any K answers for each block of rows do.

The sparse matrix is cut into p blocks of rows, often just one, and the slots take turns to hold
them. The operand's vectors are cut into K groups, and each holder of a block is sent one mix of
those: see `coded_als.codes.systematic`.

With several blocks, the stragglers may all hold the same one. Its other holders are then asked for
the missing mixes too, once they have answered for their own.
"""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence

import numpy as np

from coded_als.base.arrays import Array, ceil_div, copy_by_panels, panels
from coded_als.base.buffers import Buffers
from coded_als.codes.systematic import COLUMN_LIMIT, SystematicCode
from coded_als.kernels.method import Operation
from coded_als.planning.costs import product_work
from coded_als.planning.inputs import Layout
from coded_als.solvers.prepared import Rows
from common.messages import BlockProduct
from master_service.cluster.policy.rounds import LATE_FACTOR, SLACK_SECONDS
from master_service.cluster.schemes.blocks import health_order, shares_of
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.values import (
    Attempt,
    Placement,
    Request,
    Share,
    Slot,
    Timing,
    answers_of,
)

# Not a power of two, or a panel's rows would compete for the same few lines of the cache.
_CACHED_NUMBERS = 120_000


class ColumnRound:
    """Asks for an operation of the matrix on the columns of `b`.

    `check_of` gives the check for some of the matrix's rows, or for None that for all of them.
    """

    def __init__(
        self,
        placement: Placement,
        matrix: Rows,
        operation: Operation,
        b: Array,
        check_of: Callable[[slice | None], FreivaldsCheck],
        buffers: Buffers,
    ) -> None:
        self._placement, self._matrix, self._check_of = placement, matrix, check_of
        self._operation, self._buffers, plan = operation, buffers, placement.plan
        self.threshold, self._count = plan.threshold, b.shape[1]
        self._code = SystematicCode(plan.q, ceil_div(plan.workers, plan.p))
        self._blocks = _row_blocks(matrix.starts, plan.p)
        layout: Layout = "groups" if plan.p > 1 else "whole"
        self._shares = [shares_of(matrix, matrix.name, rows, layout) for rows in self._blocks]
        self._expected: Callable[[Array], float] | None = None
        self._encode(b.T)

    def spare_shares(self) -> Sequence[tuple[Slot, Share]]:
        return ()

    def next_requests(
        self, attempts: Sequence[Attempt], now: float
    ) -> tuple[Sequence[Request], float]:
        if not attempts:
            slots, blocks = self._placement.slots, len(self._blocks)
            return [self._request(slot, slot.position // blocks) for slot in slots], math.inf
        waits = [(each.ended or now) - each.asked for each, _ in answers_of(attempts)]
        if len(self._blocks) == 1 or not waits:
            return (), math.inf
        delay = LATE_FACTOR * statistics.median_low(waits) + SLACK_SECONDS
        on_time = [a for a in attempts if a.is_awaited and a.worker.alive and now < a.asked + delay]
        requests = [r for own in self._by_block(attempts) for r in self._hedges(own, on_time)]
        return requests, min((each.asked + delay - now for each in on_time), default=delay)

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        return not any(map(self._lack, self._by_block(attempts)))

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        def is_possible(own: list[Attempt]) -> bool:
            lack, awaited = self._lack(own), sum(attempt.is_awaited for attempt in own)
            return awaited >= (lack if len(self._blocks) == 1 else min(1, lack))

        return all(map(is_possible, self._by_block(attempts)))

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        return ()  # every slot is asked, however late it has been

    def prepare_check(self) -> None:
        """Do the part of the check that needs no answer."""
        self._expected = self._expected or self._check_of(None).expecting(self._vectors.T)

    def combine(self, attempts: Sequence[Attempt]) -> Array | None:
        by_block = [_by_mix(own) for own in self._by_block(attempts)]
        weights = [self._code.decoding(tuple(answers)).weights for answers in by_block]
        results = [[result for _, result in answers.values()] for answers in by_block]
        shape = len(self._vectors), self._answer_length(slice(0, self._matrix.height))
        if "gram" in self._operation:
            product = self._buffers.empty(shape, self._vectors.dtype)
        else:  # this becomes a factor, which has a row for each user or item
            product = self._buffers.empty(shape[::-1], self._vectors.dtype).T
        groups = product.reshape(self._code.threshold, -1, shape[1])
        if self._operation == "times":
            for rows, own, parts in zip(self._blocks, weights, results, strict=True):
                _weighted_sums(own.T, parts, groups[:, :, rows])
        else:  # the blocks' products add up
            _weighted_sums(np.vstack(weights).T, [r for own in results for r in own], groups)

        # Checking one block's answers takes a pass over the ratings, so that waits for a reason.
        self.prepare_check()
        assert self._expected
        is_right = self._expected(product.T) <= 1
        for rows, answers, own in zip(self._blocks, by_block, weights, strict=True):
            if not is_right:
                self._reject_wrong(rows, list(answers.values()))
            elif len(by_block) == 1:  # a liar is named even if its answer was not needed
                is_spare = [not row.any() for row in own]
                self._reject_wrong(rows, [*itertools.compress(answers.values(), is_spare)])
        is_spoilt = any(attempt.error for attempt, _ in answers_of(attempts))
        return None if is_spoilt else product[: self._count].T

    def _encode(self, vectors: Array) -> None:
        """Make the mixes of these rows. A plain one is a view, and costs nothing."""
        code, (count, length) = self._code, vectors.shape
        size = ceil_div(count, code.threshold)
        if size * code.threshold > count or not vectors.flags.c_contiguous:
            given, vectors = (
                vectors,
                self._buffers.empty((size * code.threshold, length), vectors.dtype),
            )
            copy_by_panels(given.T, vectors[:count].T)
            vectors[count:] = 0
        groups = list(vectors.reshape(code.threshold, size, length))
        others = np.delete(np.arange(code.size), code.plain)
        mixed = self._buffers.empty((len(others), size, length), vectors.dtype)
        _weighted_sums(code.weights[others], groups, mixed)
        numbers = [*code.plain.tolist(), *others.tolist()]
        self._vectors, self._mixes = vectors, dict(zip(numbers, [*groups, *mixed], strict=True))

    def _request(self, slot: Slot, mix: int) -> Request:
        block, matrix, vectors = slot.position % len(self._blocks), self._matrix, self._mixes[mix]
        rows, passes = self._blocks[block], 2 if "gram" in self._operation else 1
        visits = passes * int(matrix.starts[rows.stop] - matrix.starts[rows.start])
        sides = rows.stop - rows.start, matrix.width
        return Request(
            slot,
            BlockProduct(operation=self._operation, width=matrix.width),
            self._shares[block],
            {"vectors": vectors},
            (len(vectors), self._answer_length(rows)),
            product_work(visits, sides, len(vectors), vectors.itemsize),
            part=mix,
        )

    def _answer_length(self, rows: slice) -> int:
        is_by_row = self._operation in ("times", "transposed_gram")
        return int(rows.stop - rows.start) if is_by_row else self._matrix.width

    def _by_block(self, attempts: Sequence[Attempt]) -> list[list[Attempt]]:
        blocks: list[list[Attempt]] = [[] for _ in self._blocks]
        for attempt in attempts:
            blocks[attempt.request.slot.position % len(blocks)].append(attempt)
        return blocks

    def _lack(self, own: Sequence[Attempt]) -> int:
        """Return how many more answers a block needs at least."""
        mixes = tuple(_by_mix(own))
        if len(mixes) < self._code.threshold:
            return self._code.threshold - len(mixes)
        # K answers from neighbouring angles can magnify rounding error; more of them repair that.
        limit = COLUMN_LIMIT[self._placement.plan.precision]
        return int(self._code.decoding(mixes).amplification > limit)

    def _hedges(self, own: Sequence[Attempt], on_time: Sequence[Attempt]) -> list[Request]:
        """Return requests to a block's idle holders, for the groups that it would still lack."""
        slots = {attempt.request.slot for attempt in own}
        coming = {a.request.part for a in on_time if a.request.slot in slots} - _by_mix(own).keys()
        busy = {attempt.request.slot for attempt in own if attempt.result is None}
        idle = sorted(
            (slot for slot in slots - busy if not slot.worker.lost), key=_health_and_place
        )
        taken = coming | _by_mix(own).keys()
        wanted = [mix for mix in self._code.plain.tolist() if mix not in taken]
        wanted = wanted[: max(0, self._lack(own) - len(coming))]
        return [self._request(slot, mix) for slot, mix in zip(idle, wanted, strict=False)]

    def _reject_wrong(self, rows: slice, answers: Sequence[tuple[Attempt, Array]]) -> None:
        """Check each answer alone, as the plain product with its worker's operand."""
        check = self._check_of(rows if len(self._blocks) > 1 else None)
        for attempt, result in answers:
            if not check.discrepancy(self._mixes[attempt.request.part].T, result.T) <= 1:
                attempt.reject()


def _row_blocks(starts: Array, count: int) -> list[slice]:
    """Return exactly `count` ranges of rows with about as many entries each. None is empty."""
    rows, steps = len(starts) - 1, np.arange(count + 1)
    cuts = np.searchsorted(starts, steps * starts[-1] // count) - steps
    cuts = np.maximum.accumulate(cuts).clip(0, rows - count) + steps
    return [slice(*each) for each in itertools.pairwise([*cuts[:-1].tolist(), rows])]


def _health_and_place(slot: Slot) -> tuple[object, int]:
    return health_order(slot), slot.position


def _by_mix(attempts: Sequence[Attempt]) -> dict[int, tuple[Attempt, Array]]:
    """Return one answer for each mix that has any, in the order of the mixes."""
    found = {attempt.request.part: (attempt, result) for attempt, result in answers_of(attempts)}
    return dict(sorted(found.items()))


def _weighted_sums(weights: Array, matrices: Sequence[Array], sums: Array) -> None:
    """Fill `sums` with a sum of the matrices for each row of weights, in cached panels."""
    is_used = [column.any() for column in weights.T]
    weights, matrices = (
        weights[:, is_used].astype(sums.dtype),
        [*itertools.compress(matrices, is_used)],
    )
    if sums.flags.c_contiguous and sums.size:  # long runs are read faster than many short ones
        sums, matrices = sums.reshape(len(sums), 1, -1), [each.reshape(1, -1) for each in matrices]
    with np.errstate(over="ignore", invalid="ignore"):  # a wrong answer may be huge
        for part in panels(
            sums.shape[2] * bool(matrices), len(matrices) * sums.shape[1], _CACHED_NUMBERS
        ):
            stacked = np.array([matrix[:, part] for matrix in matrices])
            mixed = weights @ stacked.reshape(len(stacked), -1)
            sums[:, :, part] = mixed.reshape(len(mixed), *stacked.shape[1:])
