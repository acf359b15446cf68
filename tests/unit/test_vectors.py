import threading

import numpy as np

from master_service.backend.vectors import Lineage, ShardedVectors
from master_service.cluster.values import Shard


def test_one_jobs_gather_does_not_hold_up_anothers_vectors():
    gathered, at_hand = (
        ShardedVectors([Shard.of(0, np.ones((3, 2)))], 2, np.ones(3), None) for _ in range(2)
    )
    event_loop, was_free = threading.Thread(target=lambda: at_hand.whole, daemon=True), []

    def gather(_):
        event_loop.start()
        event_loop.join(10)
        was_free.append(not event_loop.is_alive())

    gathered.lineage = Lineage(None, gather)
    assert gathered.whole.shape == (3, 2)
    assert was_free == [True]
