"""A matrix's rows in blocks of about equal work: their shares, and which slot works on which."""

import statistics
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from coded_als.api import Plan
from coded_als.base.arrays import Array, balanced_slices, panels
from coded_als.planning.inputs import Layout
from coded_als.solvers.prepared import Rows
from common.wire import CHUNK_BYTES, Streamed
from master_service.cluster.policy.balance import share_out
from master_service.cluster.values import Content, Placement, Share, Slot

# When a holder is away, its block is split among others in this many parts at most. Twelve divide
# evenly among two, three or four, and leave loads within a twelfth of a block of each other.
_MOST_PARTS = 12
_LEAST_PART_ENTRIES = 10_000  # a smaller part takes less time than the request for it
_Arrays = list[Mapping[str, Array | Streamed]]
_PANEL_BYTES = 4 * CHUNK_BYTES


@dataclass(frozen=True)
class RowRange:
    """Consecutive rows of one block, which one request asks for."""

    block: int
    rows: slice  # of the whole matrix
    rows_in_block: slice
    size: float  # as a fraction of the block
    entries: int


class Blocks:
    """A matrix in one block of rows per slot. The next `plan.stragglers` slots hold copies."""

    def __init__(self, starts: Array, plan: Plan) -> None:
        """`starts` are where the rows' entries begin. The blocks have no shares yet."""
        self.plan, self._starts = plan, starts
        self.rows = balanced_slices(starts, plan.workers)
        self.shares: list[list[Share]] = [[] for _ in self.rows]
        count = int(starts[-1]) // len(self.rows) // _LEAST_PART_ENTRIES
        own = (starts[rows.start : rows.stop + 1] for rows in self.rows)
        self._parts = [balanced_slices(s - s[0], max(1, min(count, _MOST_PARTS))) for s in own]
        self._assignments: dict[tuple[tuple[Slot, ...], ...], list[tuple[RowRange, Slot]]] = {}
        # What earlier rounds tell of how long a block takes.
        self.recent_waits: deque[float] = deque(maxlen=5)
        self.rounds = 0

    @property
    def usual_wait(self) -> float | None:
        return statistics.median(self.recent_waits) if self.recent_waits else None

    def holders(self, block: int, placement: Placement) -> list[Slot]:
        """Return the slots that hold a block, its own first."""
        slots = placement.slots
        return [slots[(block + copy) % len(slots)] for copy in range(self.plan.stragglers + 1)]

    def assign(self, placement: Placement) -> list[tuple[RowRange, Slot]]:
        """Return a round's row ranges in order, each with the slot to ask first.

        Each slot gets its own block, but a slow, silent or lost slot's rows go to the other
        holders.
        """
        usable = tuple(_healthiest(self.holders(b, placement)) for b in range(len(self.rows)))
        if usable not in self._assignments:  # the same workers tend to be away round after round
            self._assignments = {usable: self._assign(usable)}
        return self._assignments[usable]

    def _assign(self, usable: tuple[tuple[Slot, ...], ...]) -> list[tuple[RowRange, Slot]]:
        assigned = []
        for block, taken in enumerate(share_out([len(parts) for parts in self._parts], usable)):
            parts, base, done = self._parts[block], self.rows[block].start, 0
            for slot, count in taken.items():
                within = slice(parts[done].start, parts[done + count - 1].stop)
                rows = slice(base + within.start, base + within.stop)
                entries = int(self._starts[rows.stop] - self._starts[rows.start])
                assigned.append((RowRange(block, rows, within, count / len(parts), entries), slot))
                done += count
        return assigned


class Replicated:
    """A matrix on the workers, whose blocks are made anew with each new plan."""

    def __init__(self, matrix: Rows) -> None:
        self.matrix = matrix
        self._blocks: Blocks | None = None

    @property
    def usual_wait(self) -> float | None:
        return self._blocks.usual_wait if self._blocks else None

    def blocks(self, plan: Plan) -> Blocks:
        if not self._blocks or self._blocks.plan is not plan:
            self._blocks = Blocks(self.matrix.starts, plan)
            self._blocks.shares = [
                shares_of(self.matrix, f"{self.matrix.name}-{block}", rows, "blocks")
                for block, rows in enumerate(self._blocks.rows)
            ]
        return self._blocks


def health_order(slot: Slot) -> tuple[bool, bool, bool]:
    """Return a key that sorts healthy slots first, then slow, silent and lost ones."""
    return slot.worker.lost, not slot.worker.alive, slot.worker.is_slow


def _healthiest(slots: list[Slot]) -> tuple[Slot, ...]:
    keys = [health_order(slot) for slot in slots]
    return tuple(slot for slot, key in zip(slots, keys, strict=True) if key == min(keys))


def shares_of(matrix: Rows, name: str, rows: slice, layout: Layout) -> list[Share]:
    """Return the shares that a worker needs to work on these rows.

    Which cells have an entry, their values and the scales are separate shares. So a job that
    changes only the values or the scales finds the rest on the workers.
    """
    details = *matrix.selection.steps, matrix.name, rows.start, rows.stop
    content = Content(matrix.selection.dataset, layout, details)
    valued = content.narrowed(matrix.dtype, matrix.value_map)
    if matrix.is_dense:
        shares = [Share(name, partial(_dense, matrix, rows), content=valued.narrowed("dense"))]
    else:
        shares = [Share(name, partial(_pattern, matrix, rows), content=content)]
        if not matrix.value_map.binary:
            shares.append(Share(f"{name}-values", partial(_values, matrix, rows), content=valued))
    if matrix.scales:
        scales = {"row_scales": matrix.scales[0][rows], "column_scales": matrix.scales[1]}
        shares.append(Share(f"{name}-scales", lambda: [scales]))
    return shares


def _dense(matrix: Rows, rows: slice) -> _Arrays:
    return [{"rows": streamed(matrix.matrix()[rows], matrix.dtype, matrix.mapped)}]


def _pattern(matrix: Rows, rows: slice) -> _Arrays:
    starts = matrix.starts[rows.start : rows.stop + 1]
    columns = streamed(matrix.matrix().indices[starts[0] : starts[-1]], "int32")
    return [{"starts": starts - starts[0], "columns": columns}]


def _values(matrix: Rows, rows: slice) -> _Arrays:
    values = matrix.matrix().data[matrix.starts[rows.start] : matrix.starts[rows.stop]]
    return [{"values": streamed(values, matrix.dtype, matrix.mapped)}]


def streamed(
    array: Array, dtype: Any, transform: Callable[[Array], Array] = np.asarray
) -> Array | Streamed:
    """Return an array transformed and cast, to be sent. A large one is made a panel at a time."""
    if array.nbytes <= _PANEL_BYTES:
        return np.array(transform(array), dtype, order="C")
    slices = panels(len(array), array[:1].nbytes, _PANEL_BYTES)
    return Streamed(array.shape, np.dtype(dtype), (transform(array[part]) for part in slices))
