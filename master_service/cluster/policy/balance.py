"""Spreads the parts of replicated blocks evenly over the slots that hold them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TypeVar

_Slot = TypeVar("_Slot", bound=Hashable)


def share_out(parts: Sequence[int], holders: Sequence[Sequence[_Slot]]) -> list[Counter[_Slot]]:
    """Return how many parts of each block each slot takes, so that the busiest has the fewest.

    A block starts whole with the first of its holders. Then one part at a time moves away from the
    busiest slot, along a chain of slots that share blocks, to one that has at least two fewer.

    >>> share_out([3, 3, 3], [["b"], ["b", "c"], ["c"]])[1]  # block 0's own slot is away
    Counter({'b': 2, 'c': 1})
    """
    taken = [Counter({slots[0]: count}) for count, slots in zip(parts, holders, strict=True)]
    load = sum(taken, Counter[_Slot]())
    blocks_of: dict[_Slot, list[int]] = {}
    for block, slots in enumerate(holders):
        for slot in slots:
            blocks_of.setdefault(slot, []).append(block)

    while True:
        busiest = max(load, key=load.__getitem__)
        # A breadth-first search, so that parts move along the shortest chain.
        handed_by: dict[_Slot, tuple[_Slot, int]] = {}
        reached = [busiest]
        for giver in reached:
            for block in (block for block in blocks_of[giver] if taken[block][giver]):
                for slot in holders[block]:
                    if slot not in handed_by and slot != busiest:
                        handed_by[slot] = giver, block
                        reached.append(slot)
        slot = min(reached, key=load.__getitem__)
        if load[slot] + 2 > load[busiest]:
            return [+counts for counts in taken]
        load[busiest] -= 1
        load[slot] += 1
        while slot != busiest:
            giver, block = handed_by[slot]
            taken[block][giver] -= 1
            taken[block][slot] += 1
            slot = giver
