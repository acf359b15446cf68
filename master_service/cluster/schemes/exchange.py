"""Half-steps of ALS, in which the workers pass the fixed factor among themselves.

Each worker keeps the rows that it has just solved. In the next half-step those are pieces of the
fixed factor, and a task names each piece, its checksum and its holder. So the master receives every
row once and sends none. It steps in where that fails:

- A piece without a sound holder is sent to one sound worker, which becomes its holder.
- A worker that cannot get a piece says so, and is sent it. The holder is then not named again
  until it passes a trial.
- If the plan has no exchange, or no holder is sound, every worker is sent what it needs.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.planning.costs import layout_work, miss_work, solve_work
from common.messages import Exchange, PieceAddress, Solve
from master_service.cluster.schemes.blocks import Stretch
from master_service.cluster.schemes.factor import Factor
from master_service.cluster.schemes.replicated import Answer, AskFor, Opening, Replicated
from master_service.cluster.schemes.spot_checks import SpotChecks
from master_service.cluster.seats import Ask, Piece, Pieces, Seat

# A holder may be silent for this long, plus half of a usual round, before the master fills in.
# Less would mistake a busy machine's pauses for a fault.
_LEAST_PATIENCE_SECONDS = 0.25


class HalfStepper:
    """Runs one job's half-steps. `first_patience` is how long a holder may be silent at first."""

    def __init__(self, first_patience: float, note: Callable[[str], None]) -> None:
        self._first_patience, self._note = first_patience, note
        self._numbers = itertools.count()
        self._checks = SpotChecks()

    def solve(
        self,
        side: Replicated,
        kernel: Solve,
        arrays: Mapping[str, Array],
        fixed: Factor,
        guess: Factor | None,
    ) -> tuple[Factor, float]:
        """Return the side's new vectors, and the sum of its rows' losses."""
        kernel = kernel.model_copy(
            update={"half_step": next(self._numbers), "width": side.matrix.width}
        )

        layout = layout_work(fixed.nbytes, fixed.width, is_whitened="white" in arrays)

        def open_round(opening: Opening) -> AskFor:
            routes = None
            if opening.seating.plan.exchange:
                usual = opening.usual_seconds
                patience = (
                    self._first_patience if usual is None else _LEAST_PATIENCE_SECONDS + usual / 2
                )
                self._judge_holders([piece for piece in fixed.pieces if piece.fault])
                routes = _Routes(opening, fixed, guess, kernel.half_step, patience)

            def ask(seat: Seat, stretch: Stretch) -> Ask:
                rows, operands = stretch.rows_in_block, dict(arrays)
                if not routes:
                    operands["fixed-0"] = fixed.whole
                    operands |= {"guess-0": guess.whole[stretch.rows]} if guess else {}
                own = kernel.model_copy(update={"first_row": rows.start, "end_row": rows.stop})
                count = rows.stop - rows.start
                shape = count + kernel.gram_rows, fixed.width + 1
                steps = None if kernel.nonnegative else kernel.steps
                size = arrays["flat"].itemsize
                work = layout + solve_work(stretch.entries, count, fixed.width, steps, size)
                work += miss_work(stretch.entries, side.matrix.width, fixed.width * size)
                pieces = routes.pieces_for(seat, stretch.rows) if routes else None
                return Ask(seat, own, (), operands, shape, work, pieces=pieces)

            return ask

        def combine(answers: list[Answer]) -> tuple[Factor, float]:
            solved, loss = _assembled(answers, fixed.width, kernel.gram_rows)
            self._checks.judge(answers, solved, side.matrix, kernel, arrays, fixed, guess)
            return solved, loss

        result = side.run(side.matrix.name, open_round, combine)
        if any(piece.holder for piece in fixed.pieces):
            self._judge_holders(fixed.pieces)
        return result

    def _judge_holders(self, pieces: Sequence[Piece]) -> None:
        """Note which holders of these pieces failed their peers, and which did not."""
        held = [(piece, piece.holder.worker) for piece in pieces if piece.holder]
        failed = {worker for piece, worker in held if piece.fault}
        for worker in {worker for _, worker in held} - failed:
            worker.lateness_to_peers.was_in_time()
        for worker in failed:
            worker.lateness_to_peers.was_late()
        for piece, worker in held:
            if piece.fault == "wrong":
                self._note(
                    f"worker {worker.address} gave a peer wrong numbers; the master filled in"
                )
            if piece.fault:
                piece.holder = piece.fault = None


def _assembled(answers: Sequence[Answer], width: int, gram_rows: int) -> tuple[Factor, float]:
    """Return the factor and the loss that a half-step's answers add up to."""
    pieces, gram = [], np.zeros((gram_rows, width))
    for answer in answers:
        solved, own_gram = np.split(answer.result, [len(answer.result) - gram_rows])
        pieces.append(Piece(answer.stretch.rows.start, solved, answer.attempt.ask.seat))
        gram += own_gram[:, :width]
    loss = sum(float(piece.values[:, -1].sum(dtype=float)) for piece in pieces)
    return Factor(pieces, width, gram if gram_rows else None), loss


class _Routes:
    """Decides, for one round, where each worker gets each piece from."""

    def __init__(
        self, opening: Opening, fixed: Factor, guess: Factor | None, half_step: int, patience: float
    ) -> None:
        self._half_step, self._patience = half_step, patience
        self._guesses = guess.pieces if guess else []
        sound = [seat for seat in opening.seating.seats if _may_hold(seat)]
        # A new holder is sent its piece with its own task, so it must be one that has a task.
        volunteers = itertools.cycle([seat for seat in opening.asked if seat in sound])
        self._unheld = [piece for piece in fixed.pieces if piece.holder not in sound]
        for piece in self._unheld:
            piece.holder, piece.fault = next(volunteers, None), None
        for piece in self._guesses:  # workers have these from the last half-step, or are sent them
            piece.holder = piece.holder if piece.holder in sound else None
        self._by_digest = {piece.digest: piece for piece in [*self._guesses, *fixed.pieces]}
        self._fixed = [_address(piece) for piece in fixed.pieces]

    def pieces_for(self, seat: Seat, rows: slice) -> Pieces:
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
        return Pieces(exchange, self._half_step, ahead, self._by_digest)


def _may_hold(seat: Seat) -> bool:
    """Return whether peers may be sent to this seat in this round. Call it once a round."""
    lateness = seat.worker.lateness_to_peers
    return (lateness.count_round() or not lateness.is_slow) and not seat.worker.is_avoided


def _address(piece: Piece) -> PieceAddress:
    holder = piece.holder
    return PieceAddress(
        digest=piece.digest,
        size=piece.values.nbytes,
        holder=holder.worker.address if holder else None,
        seat=holder.id if holder else None,
    )
