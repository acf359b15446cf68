"""A matrix's rows in blocks of about equal work, and which seat works on which rows."""

from collections import deque
from dataclasses import dataclass

from coded_als.api import Plan
from coded_als.base.arrays import balanced_slices
from coded_als.training.prepared import Rows
from master_service.cluster.policy.balance import share_out
from master_service.cluster.schemes.rows import shares_of
from master_service.cluster.seats import Seat, Seating

# When a holder is away, its block is split among others in this many parts at most. Twelve divide
# evenly among two, three or four, and leave loads within a twelfth of a block of each other.
_MOST_PARTS = 12
_LEAST_PART_ENTRIES = 10_000  # a smaller part takes less time than the request for it


@dataclass(frozen=True)
class Stretch:
    """Consecutive rows of one block, which one request asks for."""

    block: int
    rows: slice  # of the whole matrix
    rows_in_block: slice
    size: float  # as a share of the block
    entries: int


class Blocks:
    """A matrix cut for one plan: a block for each seat, which the next s seats hold as well."""

    def __init__(self, matrix: Rows, plan: Plan) -> None:
        self.matrix, self.plan, self._starts = matrix, plan, matrix.starts
        self._rows = balanced_slices(matrix.starts, plan.workers)
        self.shares = [
            shares_of(matrix, f"{matrix.name}-{block}", rows, "blocks")
            for block, rows in enumerate(self._rows)
        ]
        count = matrix.entries // len(self._rows) // _LEAST_PART_ENTRIES
        starts = (matrix.starts[rows.start : rows.stop + 1] for rows in self._rows)
        self._parts = [balanced_slices(s - s[0], max(1, min(count, _MOST_PARTS))) for s in starts]
        self._deals: dict[tuple[tuple[Seat, ...], ...], list[tuple[Stretch, Seat]]] = {}
        # What earlier rounds tell of how long a block takes.
        self.recent_waits: deque[float] = deque(maxlen=5)
        self.rounds = 0

    def holders(self, block: int, seating: Seating) -> list[Seat]:
        """Return the seats that hold a block, its own first."""
        seats = seating.seats
        return [seats[(block + copy) % len(seats)] for copy in range(self.plan.stragglers + 1)]

    def deal(self, seating: Seating) -> list[tuple[Stretch, Seat]]:
        """Return a round's stretches, in the order of their rows, each with the seat to ask first.

        Each seat gets its own block. The rows of seats to avoid are spread over the others.
        """
        usable = tuple(_soundest(self.holders(b, seating)) for b in range(len(self._rows)))
        if usable not in self._deals:  # the same workers tend to be away round after round
            self._deals = {usable: self._deal(usable)}
        return self._deals[usable]

    def _deal(self, usable: tuple[tuple[Seat, ...], ...]) -> list[tuple[Stretch, Seat]]:
        dealt = []
        for block, taken in enumerate(share_out([len(parts) for parts in self._parts], usable)):
            parts, base, done = self._parts[block], self._rows[block].start, 0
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

    def blocks(self, plan: Plan) -> Blocks:
        if not self._blocks or self._blocks.plan is not plan:
            self._blocks = Blocks(self.matrix, plan)
        return self._blocks


def unsoundness(seat: Seat) -> tuple[bool, bool, bool]:
    """Return a key that sorts healthy seats first, then slow, silent and lost ones."""
    return seat.worker.lost, not seat.worker.alive, seat.worker.is_slow


def _soundest(seats: list[Seat]) -> tuple[Seat, ...]:
    keys = [unsoundness(seat) for seat in seats]
    return tuple(seat for seat, key in zip(seats, keys, strict=True) if key == min(keys))
