"""How the pieces of a factor pass among the workers, and back to the master.

Each worker keeps the rows that it has just solved. In the next half-step those are pieces of the
fixed factor, and a task names each piece, its checksum and its holder. A holder is *sound* if
`may_hold` allows it. Where fetching fails the master steps in, first gathering a piece it lacks:

- A piece without a sound holder is sent to one sound worker, which becomes its holder.
- A worker that cannot get a piece says so, and is sent it. The holder is then not named again
  until it passes a retest.
- If no holder is sound, every worker is sent what it needs.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from coded_als.base.arrays import Array
from common.messages import Exchange, PieceAddress, Recall
from common.wire import digest
from master_service.backend.vectors import PiecedVectors
from master_service.cluster.schemes.blocks import Blocks, Stretch
from master_service.cluster.schemes.replicated import ReplicatedDemand, StretchResult
from master_service.cluster.seats import Ask, Attempt, Delivery, Piece, Seat, Seating


class OutOfReach(Exception):
    """Workers cannot get some vectors from each other, and the master does not have them."""

    def __init__(self, vectors: PiecedVectors) -> None:
        self.vectors = vectors


class Routes:
    """Decides, for one round, where each worker gets each piece from.

    It updates the pieces' holders, and raises OutOfReach if the master must gather some first.
    """

    def __init__(
        self,
        seating: Seating,
        asked: Sequence[Seat],
        fixed: PiecedVectors,
        guess: PiecedVectors | None,
        half_step: int,
        patience: float,
    ) -> None:
        self._half_step, self._patience = half_step, min(patience, 3600)
        self._guesses = guess.pieces if guess else []
        sound = [seat for seat in seating.seats if may_hold(seat)]
        self._unheld = [piece for piece in fixed.pieces if piece.fault or piece.holder not in sound]
        if fixed.origin and self._unheld:
            raise OutOfReach(fixed)
        if guess and is_missed(self._guesses):
            raise OutOfReach(guess)
        # The guess was the last half-step's fixed factor, so each seat that solved then has it all.
        last_solver = next((piece.holder for piece in fixed.pieces if piece.holder in sound), None)
        for piece in self._guesses:
            if piece.fault or piece.holder not in sound:
                piece.holder = last_solver if piece.values is None else None
        if guess and guess.origin and not all(piece.holder for piece in self._guesses):
            raise OutOfReach(guess)
        # A new holder is sent its piece with its own task, so it must be one that has a task.
        volunteers = itertools.cycle([seat for seat in asked if seat in sound])
        for piece in self._unheld:
            piece.holder, piece.fault = next(volunteers, None), None
        self._by_digest = {piece.digest: piece for piece in [*self._guesses, *fixed.pieces]}
        self._fixed = [_address(piece) for piece in fixed.pieces]

    @property
    def is_blocked(self) -> bool:
        """Whether the round cannot go on until the master has gathered a piece."""
        return is_missed(self._by_digest.values())

    def delivery(self, seat: Seat, rows: slice) -> Delivery:
        guesses = [
            piece
            for piece in self._guesses
            if piece.rows.start < rows.stop and rows.start < piece.rows.stop
        ]
        exchange = Exchange(
            fixed=self._fixed,
            guess=[_address(piece) for piece in guesses],
            guess_offset=rows.start - guesses[0].rows.start if guesses else 0,
            patience=self._patience,
        )
        ahead = [piece for piece in self._unheld if piece.holder in (seat, None)]
        return Delivery(exchange, self._half_step, ahead, self._by_digest)


class Gathering(ReplicatedDemand[list[Array]]):
    """Asks the workers to send pieces to the master. A stretch has the pieces that begin in it.

    The worker that is asked first has usually solved them. Any other fetches them from the holder.
    """

    def __init__(
        self, vectors: PiecedVectors, starts: Array, patience: float, seating: Seating
    ) -> None:
        super().__init__(Blocks(starts, seating.plan), seating)
        self._pieces = [replace(piece, fault=None) for piece in vectors.pieces]
        self._width, self._peer_patience = vectors.width + 1, min(patience, 3600)

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        pieces = self._pieces_of(stretch)
        exchange = Exchange(
            fixed=list(map(_address, pieces)),
            guess=[],
            guess_offset=0,
            patience=self._peer_patience,
        )
        delivery = Delivery(exchange, 0, (), {piece.digest: piece for piece in pieces})
        shape = sum(len(piece.rows) for piece in pieces), self._width if pieces else 0
        return Ask(seat, Recall(), (), {}, shape, delivery=delivery)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        return not is_missed(self._pieces) and super().can_be_met(attempts)

    def join(self, parts: list[StretchResult]) -> list[Array]:
        gathered = []
        for part in parts:
            pieces = self._pieces_of(part.stretch)
            ends = np.cumsum([len(piece.rows) for piece in pieces], dtype=int)
            for piece, values in zip(pieces, np.split(part.result, ends), strict=False):
                if digest(values) != piece.digest:
                    part.attempt.reject()
                gathered.append(values)
        return gathered

    def _pieces_of(self, stretch: Stretch) -> list[Piece]:
        rows = stretch.rows
        return [piece for piece in self._pieces if rows.start <= piece.rows.start < rows.stop]


def may_hold(seat: Seat) -> bool:
    """Return whether other workers may be told to fetch pieces from this seat in this round."""
    lateness = seat.worker.lateness["pieces"]
    return (lateness.is_due_a_retest or not lateness.is_slow) and not seat.worker.is_avoided


def is_missed(pieces: Iterable[Piece]) -> bool:
    """Return whether a worker failed to fetch one of these pieces, and the master lacks it too."""
    return any(piece.fault and piece.values is None for piece in pieces)


def _address(piece: Piece) -> PieceAddress:
    holder = piece.holder
    return PieceAddress(
        digest=piece.digest,
        size=piece.size,
        holder=holder.worker.address if holder else None,
        seat=holder.id if holder else None,
    )
