"""How the shards of a factor pass among the workers, and back to the master.

Each worker keeps the rows that it has just solved. In the next half-step those rows are a shard of
the fixed factor, and a task names each shard, its checksum and its holder. A holder is healthy if
`may_hold` says so. When a fetch cannot work, the master supplies the shard, after gathering it if
need be:

- A shard without a healthy holder is sent to one healthy worker, which becomes its holder.
- A worker that cannot get a shard says so, and is sent it. The shard's holder is then not named
  again until it passes a retest.
- If no holder is healthy, every worker is sent what it needs.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from coded_als.base.arrays import Array
from common.messages import Exchange, Recall, ShardAddress
from common.wire import digest
from master_service.backend.vectors import ShardedVectors
from master_service.cluster.schemes.blocks import Blocks, RowRange
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Attempt, Delivery, Placement, Request, Shard, Slot


class OutOfReach(Exception):
    """Workers cannot get some vectors from each other, and the master does not have them."""

    def __init__(self, vectors: ShardedVectors) -> None:
        self.vectors = vectors


class Routes:
    """Decides, for one round, where each worker gets each shard from.

    It updates the shards' holders, and raises OutOfReach if the master must gather some first.
    """

    def __init__(
        self,
        placement: Placement,
        asked: Sequence[Slot],
        fixed: ShardedVectors,
        guess: ShardedVectors | None,
        half_step: int,
        patience: float,
    ) -> None:
        self._half_step, self._patience = half_step, min(patience, 3600)
        self._guesses = guess.shards if guess else []
        healthy = [slot for slot in placement.slots if may_hold(slot)]
        self._unheld = [
            shard for shard in fixed.shards if shard.fault or shard.holder not in healthy
        ]
        if fixed.lineage and self._unheld:
            raise OutOfReach(fixed)
        if guess and is_missed(self._guesses):
            raise OutOfReach(guess)
        # The guess was the last half-step's fixed factor, so every slot that took part in that
        # half-step has all of the guess.
        last_solver = next(
            (shard.holder for shard in fixed.shards if shard.holder in healthy), None
        )
        for shard in self._guesses:
            if shard.fault or shard.holder not in healthy:
                shard.holder = last_solver if shard.values is None else None
        if guess and guess.lineage and not all(shard.holder for shard in self._guesses):
            raise OutOfReach(guess)
        # A new holder is sent its shard with its own task, so it must be one that has a task.
        volunteers = itertools.cycle([slot for slot in asked if slot in healthy])
        for shard in self._unheld:
            shard.holder, shard.fault = next(volunteers, None), None
        self._by_digest = {shard.digest: shard for shard in [*self._guesses, *fixed.shards]}
        self._fixed = [_address(shard) for shard in fixed.shards]

    @property
    def is_blocked(self) -> bool:
        """Whether the round cannot go on until the master has gathered a shard."""
        return is_missed(self._by_digest.values())

    def delivery(self, slot: Slot, rows: slice) -> Delivery:
        guesses = [
            shard
            for shard in self._guesses
            if shard.rows.start < rows.stop and rows.start < shard.rows.stop
        ]
        exchange = Exchange(
            fixed=self._fixed,
            guess=[_address(shard) for shard in guesses],
            guess_offset=rows.start - guesses[0].rows.start if guesses else 0,
            patience=self._patience,
        )
        ahead = [shard for shard in self._unheld if shard.holder in (slot, None)]
        return Delivery(exchange, self._half_step, ahead, self._by_digest)


class GatherRound(ReplicatedRound[list[Array]]):
    """Asks the workers to send shards to the master: for each row range, those that begin in it.

    The worker that is asked first has usually solved them. Any other fetches them from the holder.
    """

    def __init__(
        self, vectors: ShardedVectors, starts: Array, patience: float, placement: Placement
    ) -> None:
        super().__init__(Blocks(starts, placement.plan), placement)
        self._shards = [replace(shard, fault=None) for shard in vectors.shards]
        self._width, self._peer_patience = vectors.width + 1, min(patience, 3600)

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        shards = self._shards_of(row_range)
        exchange = Exchange(
            fixed=list(map(_address, shards)),
            guess=[],
            guess_offset=0,
            patience=self._peer_patience,
        )
        delivery = Delivery(exchange, 0, (), {shard.digest: shard for shard in shards})
        shape = sum(len(shard.rows) for shard in shards), self._width if shards else 0
        return Request(slot, Recall(), (), {}, shape, delivery=delivery)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        return not is_missed(self._shards) and super().can_be_met(attempts)

    def join(self, parts: list[RangeResult]) -> list[Array]:
        gathered = []
        for part in parts:
            shards = self._shards_of(part.row_range)
            ends = np.cumsum([len(shard.rows) for shard in shards], dtype=int)
            for shard, values in zip(shards, np.split(part.result, ends), strict=False):
                if digest(values) != shard.digest:
                    part.attempt.reject()
                gathered.append(values)
        return gathered

    def _shards_of(self, row_range: RowRange) -> list[Shard]:
        rows = row_range.rows
        return [shard for shard in self._shards if rows.start <= shard.rows.start < rows.stop]


def may_hold(slot: Slot) -> bool:
    """Return whether other workers may be told to fetch shards from this slot in this round."""
    lateness = slot.worker.lateness["shards"]
    return (lateness.is_due_a_retest or not lateness.is_slow) and not slot.worker.is_avoided


def is_missed(shards: Iterable[Shard]) -> bool:
    """Return whether a worker failed to fetch one of these shards, and the master lacks it too."""
    return any(shard.fault and shard.values is None for shard in shards)


def _address(shard: Shard) -> ShardAddress:
    holder = shard.holder
    return ShardAddress(
        digest=shard.digest,
        size=shard.size,
        holder=holder.worker.address if holder else None,
        slot=holder.id if holder else None,
    )
