"""Half-steps of ALS as rounds. Large factors stay on the workers, which answer with a summary.

The master gathers such vectors when the trainer wants them, and when workers cannot get a piece
from each other. If a piece is lost, its half-step is solved again; and if that one's inputs are
gone too, so is every half-step since the last vectors that the master has.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

import numpy as np

from coded_als.base.arrays import Array, ceil_div, panels
from coded_als.planning import costs
from coded_als.solvers.backend import HalfStep
from coded_als.solvers.prepared import Rows
from coded_als.solvers.row_check import RowCheck
from common.messages import Solve
from common.reports import Report
from master_service.backend.exchange import Gathering, OutOfReach, Routes, may_hold
from master_service.backend.spot_checks import Case, Sampler, is_intact, judge
from master_service.backend.vectors import Mixing, Origin, PiecedVectors
from master_service.cluster.membership.worker import Verdict, Worker
from master_service.cluster.schemes.blocks import Replicated, Stretch
from master_service.cluster.schemes.checks import secret
from master_service.cluster.schemes.replicated import ReplicatedDemand, StretchResult
from master_service.cluster.seats import Ask, Attempt, Piece, Seat, Seating, Timing
from master_service.cluster.team import Team

# A holder may be silent for this long, plus half of a usual round, before the master fills in.
# Less would mistake a busy machine's pauses for a fault.
_LEAST_PATIENCE_SECONDS = 0.25
# After this many half-steps, the next two send their rows to the master. That bounds how many
# half-steps a lost piece can have solved again.
_MOST_REPLAYED = 30


class HalfSteps:
    """The library's `Alternation`, on a team's workers."""

    def __init__(self, users: Rows, items: Rows, team: Team) -> None:
        self.team, self._mixing, self.sampler = team, Mixing(items.height), Sampler()
        self.sides = [Replicated(rows) for rows in self._mixing.sides(users, items)]
        self.numbers = itertools.count()  # of rounds, by which workers tell old pieces from new
        self._steps_solved, self._latest_step_id = 0, 0

    def hold(self, side: int, vectors: Array) -> PiecedVectors:
        vectors = vectors[self._mixing.order] if side else vectors
        slices = panels(len(vectors), 1, ceil_div(len(vectors), self.team.plan().workers))
        pieces = [Piece.of(rows.start, vectors[rows]) for rows in slices]
        return self.vectors(side, pieces, vectors.shape[1])

    def solve(self, step: HalfStep) -> tuple[PiecedVectors, float]:
        may_stay = self._steps_solved % (_MOST_REPLAYED + 2) < _MOST_REPLAYED
        # A plan can grow by new workers only once the master has the factors.
        solved, loss = self._run(step, may_stay=may_stay and not self.team.has_newcomers)
        if solved.pieces[0].values is None:
            solved.origin = Origin(step, self._gather)
        self._steps_solved, self._latest_step_id = self._steps_solved + 1, id(step)
        fixed = _inputs(step)[-1]  # which is the next half-step's guess
        self.team.pin(bool(solved.origin or fixed.origin))
        return solved, loss

    def vectors(self, side: int, pieces: list[Piece], width: int) -> PiecedVectors:
        places = self._mixing.places if side else None
        return PiecedVectors(pieces, width, self.sides[side].matrix.counts, places)

    def patience(self, side: int) -> float:
        """Return the seconds that a worker waits for a silent peer."""
        usual = self.sides[side].usual_wait
        return self.team.probe_seconds if usual is None else _LEAST_PATIENCE_SECONDS + usual / 2

    def _run(self, step: HalfStep, *, may_stay: bool) -> tuple[PiecedVectors, float]:
        """Run a half-step. With `may_stay`, its rows may stay on the workers."""
        demand = partial(HalfStepDemand, self, step, may_stay)
        while True:
            try:
                return self.team.run(self.sides[step.side].matrix.name, demand)
            except OutOfReach as lack:
                vectors = lack.vectors
            self._gather(vectors)

    def _gather(self, vectors: PiecedVectors) -> None:
        """Get the values of vectors that only workers have."""
        assert vectors.origin
        side = vectors.origin.step.side
        demand = partial(Gathering, vectors, self.sides[side].matrix.starts, self.patience(side))
        gathered = self.team.run_once("gather", demand)
        if gathered is None:
            self._solve_again(vectors)
            return
        for piece, values in zip(vectors.pieces, gathered, strict=True):
            piece.values = values
        vectors.origin = None

    def _solve_again(self, vectors: PiecedVectors) -> None:
        """Recover lost vectors by repeating their half-step, with the rows sent to the master."""
        assert vectors.origin
        step = vectors.origin.step
        if id(step) != self._latest_step_id:  # workers keep only the latest half-step's inputs
            for each in _inputs(step):
                if each.origin:
                    self._solve_again(each)
        vectors.pieces, vectors.origin = self._run(step, may_stay=False)[0].pieces, None


def _inputs(step: HalfStep) -> list[PiecedVectors]:
    """Return any guess and the fixed vectors, in the order in which they were solved."""
    return [cast(PiecedVectors, each) for each in (step.guess, step.fixed) if each]


class HalfStepDemand(ReplicatedDemand[tuple[PiecedVectors, float]]):
    """Asks for one side's new vectors, or for a summary of them."""

    def __init__(self, steps: HalfSteps, step: HalfStep, may_stay: bool, seating: Seating) -> None:
        super().__init__(steps.sides[step.side].blocks(seating.plan), seating)
        self._matrix, self._steps, self._step = steps.sides[step.side].matrix, steps, step
        *guesses, self._fixed = _inputs(step)
        self._guess, width = guesses[0] if guesses else None, self._fixed.width
        remote = [each for each in _inputs(step) if each.origin]
        if remote and not seating.plan.exchange:
            raise OutOfReach(remote[0])
        self._number, self._routes = next(steps.numbers), None
        asked = list(dict.fromkeys(seat for _, seat in self._dealt))
        if seating.plan.exchange:
            patience = steps.patience(step.side)
            self._routes = Routes(seating, asked, self._fixed, self._guess, self._number, patience)
        # A family that whitens the fixed factor needs its Gram matrix, which the workers add up.
        self._gram_rows = width if "white" in step.arrays else 0
        self._probe = secret(width).astype(step.arrays["flat"].dtype)
        is_large = self._matrix.height * self._probe.nbytes >= costs.LEAST_KEPT_BYTES
        self._rows_stay = may_stay and is_large and bool(self._routes) and all(map(may_hold, asked))
        # The master checks sampled rows. If it lacks them or their inputs, the answer shows those.
        self._shows_sample = self._rows_stay or bool(remote)
        spans = [stretch.rows for stretch in self._stretches]
        samples = steps.sampler.sample(self._matrix, spans, width)
        self._samples = {rows.start: sample for rows, sample in zip(spans, samples, strict=True)}

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        method, fixed, rows = self._step.method, self._fixed, stretch.rows_in_block
        operands = {**self._step.arrays, **self._report_arrays(stretch)}
        count = rows.stop - rows.start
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
        work = costs.layout_work(fixed.nbytes, fixed.width, is_whitened="white" in operands)
        work += costs.solve_work(stretch.entries, count, fixed.width, steps, size)
        work += costs.miss_work(stretch.entries, self._matrix.width, fixed.width * size)
        delivery = self._routes.delivery(seat, stretch.rows) if self._routes else None
        shape = sum(Report.heights(count, self._gram_rows, operands)), fixed.width + 1
        return Ask(seat, kernel, (), operands, shape, work, delivery=delivery)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        return not (self._routes and self._routes.is_blocked) and super().can_be_met(attempts)

    def join(self, parts: list[StretchResult]) -> tuple[PiecedVectors, float]:
        width, step = self._fixed.width, self._step
        pieces, cases, loss = [], list[Case](), 0.0
        gram, squares = np.zeros((self._gram_rows, width)), np.zeros((2, width))
        for part in parts:
            rows = range(part.stretch.rows.start, part.stretch.rows.stop)
            heights = Report.heights(len(rows), self._gram_rows, self._report_arrays(part.stretch))
            report, seat = Report.split(part.result, heights), part.attempt.ask.seat
            if self._rows_stay:
                digest = part.attempt.effort.digest if part.attempt.effort else None
                size = len(rows) * report.summary[0].nbytes
                pieces.append(Piece(rows, size, digest or "", None, seat))
                loss += len(rows) * float(report.summary[2, -1])  # the mean loss
                squares += report.summary[:2, :width]
            else:
                pieces.append(Piece.of(rows.start, report.rows, seat))
                loss += float(report.rows[:, -1].sum(dtype=float))
            if not is_intact(report, pieces[-1], part.attempt, self._probe):
                part.attempt.reject()
            gram += report.gram[:, :width]
            cases += self._cases(part, report)
        judge(cases, RowCheck(step.method, step.arrays, step.terms))
        solved = self._steps.vectors(step.side, pieces, width)
        solved.added_gram = gram if len(gram) else None
        solved.added_squares = squares if self._rows_stay else None
        return solved, loss

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        """Return the usual timings, and whether each holder gave its peers their pieces in time."""
        verdicts: dict[Worker, Verdict] = {seat.worker: "untried" for seat in self._seating.seats}
        # Faults come last, so that one fault outweighs the same holder's sound pieces.
        for piece in sorted(self._fixed.pieces, key=lambda piece: piece.fault or ""):
            if piece.holder and (piece.fault or self.is_met(attempts)):
                verdicts[piece.holder.worker] = piece.fault or "in time"
        as_holders = [Timing(worker, "pieces", verdict) for worker, verdict in verdicts.items()]
        return [*super().timings(attempts), *(as_holders if self._routes else ())]

    def _report_arrays(self, stretch: Stretch) -> dict[str, Array]:
        """Return the arrays that say what the stretch's `Report` is to hold."""
        operands = {"probe": self._probe} if self._rows_stay else {}
        if self._shows_sample and (sample := self._samples[stretch.rows.start]):
            operands["sample"] = np.array([row.number - stretch.rows.start for row in sample])
            operands["sample_columns"] = np.concatenate([row.columns for row in sample], dtype=int)
        return operands

    def _cases(self, part: StretchResult, report: Report) -> Iterator[Case]:
        """Yield an answer's sampled rows, with their inputs from the answer or from the master."""
        width, first, start = self._fixed.width, part.stretch.rows.start, 0
        for place, row in enumerate(self._samples[first]):
            if self._shows_sample:
                entries = report.fixed[start : (start := start + len(row.columns)), :width]
                inputs = partial(np.asarray, entries), report.guesses[place, :width]
                yield Case(part.attempt, row.values, *inputs, report.sample[place])
            else:
                number = np.array([row.number])
                guess = self._guess.take(number)[0] if self._guess else 0 * self._probe
                fixed = partial(self._fixed.take, row.columns)
                yield Case(part.attempt, row.values, fixed, guess, report.rows[row.number - first])
