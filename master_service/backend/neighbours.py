"""Finds the items' nearest neighbours as a round, in which each worker takes a block of items."""

import uuid
from functools import partial

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.resources import threads_allowed
from coded_als.kernels.neighbours import Cooccurrence, nearest
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.top import Ranked
from common.messages import Neighbours
from common.wire import digest
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.schemes.blocks import Blocks, RowRange
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Placement, Request, Share, Slot

_SAMPLED_ITEMS = 4  # of each answer, whose neighbours the master works out again
_SAMPLED_ADDITIONS = 1 << 24  # fewer items are sampled where that many would take more than this


def neighbours_on(coordinator: Coordinator, groups: Cooccurrence) -> Ranked:
    items, size = len(groups.scales), sum(array.nbytes for array in groups.arrays.values())
    # A worker may be sent a late one's block beside its own. An answer gives the items' numbers as
    # floats, and float32 is exact up to 2²⁴.
    if items <= 2**24 and coordinator.has_room(2 * size + 32 * groups.n * items):
        packed = groups.packed()
        share = Share(f"groups-{uuid.uuid4().hex}", lambda: [packed])
        found = coordinator.run("neighbours", partial(_Round, groups, share))
        coordinator.drop_share(share.name)
        return found
    return nearest(groups, np.arange(items), PanelRunner(threads_allowed()))


class _Round(ReplicatedRound[Ranked]):
    """Every block has the same share, so a hedged request need not send the groups again."""

    def __init__(self, groups: Cooccurrence, share: Share, placement: Placement) -> None:
        blocks = Blocks(np.append(0, groups.work[1].cumsum()), placement.plan)
        blocks.shares = [[share] for _ in blocks.rows]
        super().__init__(blocks, placement)
        self._groups = groups

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        rows, n = row_range.rows, self._groups.n
        kernel = Neighbours(first_item=rows.start, end_item=rows.stop, n=n)
        return Request(slot, kernel, (), {}, (rows.stop - rows.start, 2 * n))

    def join(self, parts: list[RangeResult]) -> Ranked:
        groups = self._groups
        sampled = [_sample(part.row_range.rows, groups.work[1]) for part in parts]
        exact = nearest(groups, np.concatenate(sampled), PanelRunner())
        cuts = np.cumsum([len(each) for each in sampled])[:-1]
        for part, rows, expected in zip(parts, sampled, np.split(exact.scores, cuts), strict=True):
            scores, items = np.hsplit(part.result, 2)
            is_sound = (
                (scores[:, -1] >= 0).all()
                and (scores[:, :-1] >= scores[:, 1:]).all()
                and (items == np.floor(items).clip(0, len(groups.scales) - 1)).all()
            )
            found = scores[rows - part.row_range.rows.start]
            is_intact = part.attempt.stats and part.attempt.stats.checksum == digest(part.result)
            if not (is_intact and is_sound and np.allclose(found, expected, rtol=1e-5, atol=0)):
                part.attempt.reject()
        scores, items = np.hsplit(np.concatenate([part.result for part in parts]), 2)
        return Ranked(items.astype(np.int32), scores.astype(np.float32))


def _sample(rows: slice, work: Array) -> Array:
    """Return some random items of this range, and at least one."""
    items = rows.start + np.random.default_rng().permutation(rows.stop - rows.start)
    count = work[items[:_SAMPLED_ITEMS]].cumsum().searchsorted(_SAMPLED_ADDITIONS)
    return np.asarray(items[: max(1, count)])
