"""A matrix's rows in blocks of about equal work: their shares, and which seat works on which."""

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
from master_service.cluster.seats import Content, Seat, Seating, Share

# When a holder is away, its block is split among others in this many parts at most. Twelve divide
# evenly among two, three or four, and leave loads within a twelfth of a block of each other.
_MOST_PARTS = 12
_LEAST_PART_ENTRIES = 10_000  # a smaller part takes less time than the request for it
_Arrays = list[Mapping[str, Array | Streamed]]
_PANEL_BYTES = 4 * CHUNK_BYTES


@dataclass(frozen=True)
class Stretch:
    """Consecutive rows of one block, which one request asks for."""

    block: int
    rows: slice  # of the whole matrix
    rows_in_block: slice
    size: float  # as a fraction of the block
    entries: int


class Blocks:
    """A matrix cut into a block for each seat. The next `plan.stragglers` seats hold it too."""

    def __init__(self, starts: Array, plan: Plan) -> None:
        """`starts` are where the rows' entries begin. The blocks have no shares yet."""
        self.plan, self._starts = plan, starts
        self.rows = balanced_slices(starts, plan.workers)
        self.shares: list[list[Share]] = [[] for _ in self.rows]
        count = int(starts[-1]) // len(self.rows) // _LEAST_PART_ENTRIES
        own = (starts[rows.start : rows.stop + 1] for rows in self.rows)
        self._parts = [balanced_slices(s - s[0], max(1, min(count, _MOST_PARTS))) for s in own]
        self._deals: dict[tuple[tuple[Seat, ...], ...], list[tuple[Stretch, Seat]]] = {}
        # What earlier rounds tell of how long a block takes.
        self.recent_waits: deque[float] = deque(maxlen=5)
        self.rounds = 0

    @property
    def usual_wait(self) -> float | None:
        return statistics.median(self.recent_waits) if self.recent_waits else None

    def holders(self, block: int, seating: Seating) -> list[Seat]:
        """Return the seats that hold a block, its own first."""
        seats = seating.seats
        return [seats[(block + copy) % len(seats)] for copy in range(self.plan.stragglers + 1)]

    def deal(self, seating: Seating) -> list[tuple[Stretch, Seat]]:
        """Return a round's stretches, in the order of their rows, each with the seat to ask first.

        Each seat gets its own block, but a slow, silent or lost seat's rows go to the others.
        """
        usable = tuple(_soundest(self.holders(b, seating)) for b in range(len(self.rows)))
        if usable not in self._deals:  # the same workers tend to be away round after round
            self._deals = {usable: self._deal(usable)}
        return self._deals[usable]

    def _deal(self, usable: tuple[tuple[Seat, ...], ...]) -> list[tuple[Stretch, Seat]]:
        dealt = []
        for block, taken in enumerate(share_out([len(parts) for parts in self._parts], usable)):
            parts, base, done = self._parts[block], self.rows[block].start, 0
            for seat, count in taken.items():
                within = slice(parts[done].start, parts[done + count - 1].stop)
                rows = slice(base + within.start, base + within.stop)
                entries = int(self._starts[rows.stop] - self._starts[rows.start])
                dealt.append((Stretch(block, rows, within, count / len(parts), entries), seat))
                done += count
        return dealt


class Replicated:
    """A matrix on a team's workers, cut anew whenever the team is planned anew."""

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


def unsoundness(seat: Seat) -> tuple[bool, bool, bool]:
    """Return a key that sorts healthy seats first, then slow, silent and lost ones."""
    return seat.worker.lost, not seat.worker.alive, seat.worker.is_slow


def _soundest(seats: list[Seat]) -> tuple[Seat, ...]:
    keys = [unsoundness(seat) for seat in seats]
    return tuple(seat for seat, key in zip(seats, keys, strict=True) if key == min(keys))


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
