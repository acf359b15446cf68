"""Spreads the parts of replicated blocks evenly over the seats that hold them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TypeVar

_Seat = TypeVar("_Seat", bound=Hashable)


def share_out(parts: Sequence[int], holders: Sequence[Sequence[_Seat]]) -> list[Counter[_Seat]]:
    """Return how many parts of each block each seat takes, so that the busiest has the fewest.

    A block starts whole with the first of its holders. Then one part at a time moves away from the
    busiest seat, along a chain of seats that share blocks, to one that has at least two fewer.

    >>> share_out([3, 3, 3], [["b"], ["b", "c"], ["c"]])[1]  # block 0's own seat is away
    Counter({'b': 2, 'c': 1})
    """
    taken = [Counter({seats[0]: count}) for count, seats in zip(parts, holders, strict=True)]
    load = sum(taken, Counter[_Seat]())
    blocks_of: dict[_Seat, list[int]] = {}
    for block, seats in enumerate(holders):
        for seat in seats:
            blocks_of.setdefault(seat, []).append(block)

    while True:
        busiest = max(load, key=load.__getitem__)
        # A breadth-first search, so that parts move along the shortest chain.
        handed_by: dict[_Seat, tuple[_Seat, int]] = {}
        reached = [busiest]
        for giver in reached:
            for block in (block for block in blocks_of[giver] if taken[block][giver]):
                for seat in holders[block]:
                    if seat not in handed_by and seat != busiest:
                        handed_by[seat] = giver, block
                        reached.append(seat)
        seat = min(reached, key=load.__getitem__)
        if load[seat] + 2 > load[busiest]:
            return [+counts for counts in taken]
        load[busiest] -= 1
        load[seat] += 1
        while seat != busiest:
            giver, block = handed_by[seat]
            taken[block][giver] -= 1
            taken[block][seat] += 1
            seat = giver
