import itertools
import math
import random
from collections import Counter

import pytest

from master_service.cluster.policy.balance import share_out


def least_possible(parts, holders):
    """Hall's bound: no set of blocks can be spread more thinly than over all of its holders."""
    blocks = range(len(parts))
    subsets = (s for size in blocks for s in itertools.combinations(blocks, size + 1))
    return max(
        math.ceil(sum(parts[b] for b in s) / len({slot for b in s for slot in holders[b]}))
        for s in subsets
    )


@pytest.mark.parametrize("seed", range(60))
def test_the_busiest_slot_has_the_fewest_parts_possible(seed):
    rng = random.Random(seed)
    workers = rng.randint(2, 9)
    stragglers = rng.randrange(workers)
    away = rng.sample(range(workers), rng.randint(0, stragglers))
    rings = ([(b + n) % workers for n in range(stragglers + 1)] for b in range(workers))
    holders = [[slot for slot in ring if slot not in away] for ring in rings]
    parts = [rng.choice([12, 12, 5, 1]) for _ in holders]
    taken = share_out(parts, holders)
    assert [counts.total() for counts in taken] == parts
    assert all(counts.keys() <= set(slots) for counts, slots in zip(taken, holders, strict=True))
    assert max(sum(taken, Counter()).values()) == least_possible(parts, holders)


def test_with_nobody_away_every_block_stays_whole_with_its_own_slot():
    taken = share_out([12] * 4, [[b, (b + 1) % 4] for b in range(4)])
    assert taken == [{b: 12} for b in range(4)]
