"""Half-steps of ALS, in which the workers pass the fixed factor among themselves.

Each worker keeps the rows that it has just solved. In the next half-step those are pieces of the
fixed factor, and a task names each piece, its checksum and its holder. So the master receives every
row once and sends none. It steps in where that fails:

- A piece without a sound holder is sent to one sound worker, which becomes its holder.
- A worker that cannot get a piece says so, and is sent it. The holder is then not named again
  until it passes a retest.
- If the plan has no exchange, or no holder is sound, every worker is sent what it needs.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from coded_als.base.arrays import Array, ceil_div, panels
from coded_als.planning.costs import layout_work, miss_work, solve_work
from coded_als.training.backend import HalfStep
from coded_als.training.prepared import Rows
from coded_als.training.row_check import RowCheck
from common.messages import Exchange, PieceAddress, Solve
from master_service.backend.spot_checks import SpotChecks
from master_service.backend.vectors import Mixing, PiecedVectors
from master_service.cluster.membership.worker import Verdict, Worker
from master_service.cluster.schemes.blocks import Replicated, Stretch
from master_service.cluster.schemes.replicated import ReplicatedDemand, StretchResult
from master_service.cluster.seats import Ask, Attempt, Delivery, Piece, Seat, Seating, Timing
from master_service.cluster.team import Team

# A holder may be silent for this long, plus half of a usual round, before the master fills in.
# Less would mistake a busy machine's pauses for a fault.
_LEAST_PATIENCE_SECONDS = 0.25


class HalfSteps:
    """The library's `Alternation`, on a team's workers."""

    def __init__(self, users: Rows, items: Rows, team: Team) -> None:
        self.team, self._mixing, self.checks = team, Mixing(items.height), SpotChecks()
        self.sides = [Replicated(rows) for rows in self._mixing.sides(users, items)]
        self._numbers = itertools.count()

    def hold(self, side: int, vectors: Array) -> PiecedVectors:
        vectors = vectors[self._mixing.order] if side else vectors
        slices = panels(len(vectors), 1, ceil_div(len(vectors), self.team.plan().workers))
        pieces = [Piece(rows.start, vectors[rows]) for rows in slices]
        return self.vectors(side, pieces, vectors.shape[1])

    def solve(self, step: HalfStep) -> tuple[PiecedVectors, float]:
        demand = partial(HalfStepDemand, self, step, next(self._numbers))
        return self.team.run(self.sides[step.side].matrix.name, demand)

    def vectors(
        self, side: int, pieces: list[Piece], width: int, gram: Array | None = None
    ) -> PiecedVectors:
        places = self._mixing.places if side else None
        return PiecedVectors(pieces, width, self.sides[side].matrix.counts, places, gram)


class HalfStepDemand(ReplicatedDemand[tuple[PiecedVectors, float]]):
    """Asks for one side's new vectors. `number` counts the training's half-steps."""

    def __init__(self, steps: HalfSteps, step: HalfStep, number: int, seating: Seating) -> None:
        super().__init__(steps.sides[step.side].blocks(seating.plan), seating)
        self._matrix = steps.sides[step.side].matrix
        self._steps, self._step, self._number = steps, step, number
        self._fixed, self._guess = cast(tuple[PiecedVectors, Any], (step.fixed, step.guess))
        # A family that whitens the fixed factor needs its Gram matrix, which the workers add up.
        self._gram_rows = self._fixed.width if "white" in step.arrays else 0
        self._routes = None
        if seating.plan.exchange:
            patience = steps.team.probe_seconds
            if self._usual is not None:
                patience = _LEAST_PATIENCE_SECONDS + self._usual / 2
            asked = list(dict.fromkeys(seat for _, seat in self._dealt))
            self._routes = _Routes(seating, asked, self._fixed, self._guess, number, patience)

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        method, fixed, rows = self._step.method, self._fixed, stretch.rows_in_block
        operands, count = dict(self._step.arrays), rows.stop - rows.start
        if not self._routes:
            operands["fixed-0"] = fixed.whole
            operands |= {"guess-0": self._guess.whole[stretch.rows]} if self._guess else {}
        kernel = Solve(
            **dict(method),
            half_step=self._number,
            gram_rows=self._gram_rows,
            width=self._matrix.width,
            first_row=rows.start,
            end_row=rows.stop,
        )
        steps, size = None if method.nonnegative else method.steps, operands["flat"].itemsize
        work = layout_work(fixed.nbytes, fixed.width, is_whitened="white" in operands)
        work += solve_work(stretch.entries, count, fixed.width, steps, size)
        work += miss_work(stretch.entries, self._matrix.width, fixed.width * size)
        delivery = self._routes.delivery(seat, stretch.rows) if self._routes else None
        shape = count + self._gram_rows, fixed.width + 1
        return Ask(seat, kernel, (), operands, shape, work, delivery=delivery)

    def join(self, parts: list[StretchResult]) -> tuple[PiecedVectors, float]:
        width, step = self._fixed.width, self._step
        pieces, gram = [], np.zeros((self._gram_rows, width))
        for part in parts:
            rows, own_gram = np.split(part.result, [len(part.result) - self._gram_rows])
            pieces.append(Piece(part.stretch.rows.start, rows, part.attempt.ask.seat))
            gram += own_gram[:, :width]
        solved = self._steps.vectors(step.side, pieces, width, gram if len(gram) else None)
        check = RowCheck(step.method, step.arrays, step.terms)
        self._steps.checks.judge(parts, solved, self._matrix, check, self._fixed, self._guess)
        return solved, sum(float(piece.values[:, -1].sum(dtype=float)) for piece in pieces)

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        verdicts: dict[Worker, Verdict] = {seat.worker: "untried" for seat in self._seating.seats}
        # Faults come last, so that one fault outweighs the same holder's sound pieces.
        for piece in sorted(self._fixed.pieces, key=lambda piece: piece.fault or ""):
            if piece.holder and (piece.fault or self.is_met(attempts)):
                verdicts[piece.holder.worker] = piece.fault or "in time"
        as_holders = [Timing(worker, "pieces", verdict) for worker, verdict in verdicts.items()]
        return [*super().timings(attempts), *(as_holders if self._routes else ())]


class _Routes:
    """Decides, for one round, where each worker gets each piece from."""

    def __init__(
        self,
        seating: Seating,
        asked: Sequence[Seat],
        fixed: PiecedVectors,
        guess: PiecedVectors | None,
        half_step: int,
        patience: float,
    ) -> None:
        self._half_step, self._patience = half_step, patience
        self._guesses = guess.pieces if guess else []
        sound = [seat for seat in seating.seats if _may_hold(seat)]
        # A new holder is sent its piece with its own task, so it must be one that has a task.
        volunteers = itertools.cycle([seat for seat in asked if seat in sound])
        self._unheld = [piece for piece in fixed.pieces if piece.fault or piece.holder not in sound]
        for piece in self._unheld:
            piece.holder, piece.fault = next(volunteers, None), None
        for piece in self._guesses:  # workers have these from the last half-step, or are sent them
            piece.holder = piece.holder if piece.holder in sound and not piece.fault else None
        self._by_digest = {piece.digest: piece for piece in [*self._guesses, *fixed.pieces]}
        self._fixed = [_address(piece) for piece in fixed.pieces]

    def delivery(self, seat: Seat, rows: slice) -> Delivery:
        guesses = [
            piece
            for piece in self._guesses
            if piece.first_row < rows.stop and rows.start < piece.first_row + len(piece.values)
        ]
        exchange = Exchange(
            fixed=self._fixed,
            guess=[_address(piece) for piece in guesses],
            guess_offset=rows.start - guesses[0].first_row if guesses else 0,
            patience=min(self._patience, 3600),
        )
        ahead = [piece for piece in self._unheld if piece.holder in (seat, None)]
        return Delivery(exchange, self._half_step, ahead, self._by_digest)


def _may_hold(seat: Seat) -> bool:
    """Return whether peers may be sent to this seat in this round."""
    lateness = seat.worker.lateness["pieces"]
    return (lateness.is_due_a_retest or not lateness.is_slow) and not seat.worker.is_avoided


def _address(piece: Piece) -> PieceAddress:
    holder = piece.holder
    return PieceAddress(
        digest=piece.digest,
        size=piece.values.nbytes,
        holder=holder.worker.address if holder else None,
        seat=holder.id if holder else None,
    )
