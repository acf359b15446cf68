"""Finds the items' nearest neighbours as a round, in which each worker takes a block of items."""

from functools import partial

import numpy as np

from coded_als.base.resources import threads_allowed
from coded_als.kernels.neighbours import Cooccurrence, nearest
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.top import Ranked
from common.messages import Neighbours
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.schemes.blocks import Blocks, RowRange
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Placement, Request, Slot

_SAMPLED_ITEMS = 4  # of each answer, whose neighbours the master works out again


def neighbours_on(coordinator: Coordinator, groups: Cooccurrence) -> Ranked:
    items, size = len(groups.scales), sum(array.nbytes for array in groups.arrays.values())
    # A worker may be sent a late one's block beside its own. An answer gives the items' numbers as
    # floats, and float32 is exact up to 2²⁴.
    if items <= 2**24 and coordinator.has_room(2 * size + 32 * groups.n * items):
        return coordinator.run("neighbours", partial(_Round, groups))
    return nearest(groups, np.arange(items), PanelRunner(threads_allowed()))


class _Round(ReplicatedRound[Ranked]):
    """Sends every worker all the groups, which it does not keep."""

    def __init__(self, groups: Cooccurrence, placement: Placement) -> None:
        starts = np.append(0, groups.work[1].cumsum())
        super().__init__(Blocks(starts, placement.plan), placement)
        self._groups = groups

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        rows, n = row_range.rows, self._groups.n
        kernel = Neighbours(first_item=rows.start, end_item=rows.stop, n=n)
        return Request(slot, kernel, (), self._groups.arrays, (rows.stop - rows.start, 2 * n))

    def join(self, parts: list[RangeResult]) -> Ranked:
        groups, random = self._groups, np.random.default_rng()
        ranges = [part.row_range.rows for part in parts]
        sampled = [r.start + random.permutation(r.stop - r.start)[:_SAMPLED_ITEMS] for r in ranges]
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
            if not (is_sound and np.allclose(found, expected, rtol=1e-5, atol=0)):
                part.attempt.reject()
        scores, items = np.hsplit(np.concatenate([part.result for part in parts]), 2)
        return Ranked(items.astype(np.int32), scores.astype(np.float32))
