"""Half-steps of ALS as rounds. Large factors stay on the workers, which answer with a summary.

The master gathers such a factor when the trainer wants it, and when workers cannot get a shard from
each other. A lost shard is recomputed from its lineage: its half-step is solved again. If that
half-step's factors are lost too, the replay starts from the last factors that the master has.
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
from common.solve_answer import SolveAnswer
from master_service.backend.exchange import GatherRound, OutOfReach, Routes, may_hold
from master_service.backend.spot_checks import Case, Sampler, is_intact, judge
from master_service.backend.vectors import ItemShuffle, Lineage, ShardedVectors
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.membership.worker import Verdict, Worker
from master_service.cluster.schemes.blocks import Replicated, RowRange
from master_service.cluster.schemes.checks import secret
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Attempt, Placement, Request, Shard, Slot, Timing

# A holder may be silent for this long, plus half of a usual round, before the master fills in.
# Less would mistake a busy machine's pauses for a fault.
_LEAST_PATIENCE_SECONDS = 0.25
# After this many half-steps, the next two send their rows to the master. That bounds the half-steps
# that must be replayed when a shard is lost.
_MOST_REPLAYED = 30


class HalfSteps:
    """The library's `Alternation`, on the workers."""

    def __init__(self, users: Rows, items: Rows, coordinator: Coordinator) -> None:
        self.coordinator, self._shuffle, self.sampler = (
            coordinator,
            ItemShuffle(items.height),
            Sampler(),
        )
        self.sides = [Replicated(rows) for rows in self._shuffle.sides(users, items)]
        self.numbers = itertools.count()  # numbers the rounds, so that workers can drop old shards
        self._steps_solved, self._latest_step_id = 0, 0

    def hold(self, side: int, vectors: Array) -> ShardedVectors:
        vectors = vectors[self._shuffle.order] if side else vectors
        slices = panels(len(vectors), 1, ceil_div(len(vectors), self.coordinator.plan().workers))
        shards = [Shard.of(rows.start, vectors[rows]) for rows in slices]
        return self.vectors(side, shards, vectors.shape[1])

    def solve(self, step: HalfStep) -> tuple[ShardedVectors, float]:
        may_stay = self._steps_solved % (_MOST_REPLAYED + 2) < _MOST_REPLAYED
        # A plan can grow by new workers only once the master has the factors.
        solved, loss = self._run(step, may_stay=may_stay and not self.coordinator.has_newcomers)
        if solved.shards[0].values is None:
            solved.lineage = Lineage(step, self._gather)
        self._steps_solved, self._latest_step_id = self._steps_solved + 1, id(step)
        fixed = _factors_of(step)[-1]  # which is the next half-step's guess
        self.coordinator.pin(bool(solved.lineage or fixed.lineage))
        return solved, loss

    def vectors(self, side: int, shards: list[Shard], width: int) -> ShardedVectors:
        places = self._shuffle.places if side else None
        return ShardedVectors(shards, width, self.sides[side].matrix.counts, places)

    def patience(self, side: int) -> float:
        """Return the seconds that a worker waits for a silent peer."""
        usual = self.sides[side].usual_wait
        return (
            self.coordinator.probe_seconds if usual is None else _LEAST_PATIENCE_SECONDS + usual / 2
        )

    def _run(self, step: HalfStep, *, may_stay: bool) -> tuple[ShardedVectors, float]:
        """Run a half-step. With `may_stay`, its rows may stay on the workers."""
        make_round = partial(HalfStepRound, self, step, may_stay)
        while True:
            try:
                return self.coordinator.run(self.sides[step.side].matrix.name, make_round)
            except OutOfReach as lack:
                vectors = lack.vectors
            self._gather(vectors)

    def _gather(self, vectors: ShardedVectors) -> None:
        """Get the values of vectors that only workers have."""
        assert vectors.lineage
        side = vectors.lineage.step.side
        make_round = partial(
            GatherRound, vectors, self.sides[side].matrix.starts, self.patience(side)
        )
        gathered = self.coordinator.run_once("gather", make_round)
        if gathered is None:
            self._solve_again(vectors)
            return
        for shard, values in zip(vectors.shards, gathered, strict=True):
            shard.values = values
        vectors.lineage = None

    def _solve_again(self, vectors: ShardedVectors) -> None:
        """Recover lost vectors by repeating their half-step, with the rows sent to the master."""
        assert vectors.lineage
        step = vectors.lineage.step
        if id(step) != self._latest_step_id:  # workers keep only the latest half-step's factors
            for each in _factors_of(step):
                if each.lineage:
                    self._solve_again(each)
        vectors.shards, vectors.lineage = self._run(step, may_stay=False)[0].shards, None


def _factors_of(step: HalfStep) -> list[ShardedVectors]:
    """Return a half-step's guess, if it has one, and then its fixed vectors."""
    return [cast(ShardedVectors, each) for each in (step.guess, step.fixed) if each]


class HalfStepRound(ReplicatedRound[tuple[ShardedVectors, float]]):
    """Asks for one side's new vectors, or for a summary of them."""

    def __init__(
        self, steps: HalfSteps, step: HalfStep, may_stay: bool, placement: Placement
    ) -> None:
        super().__init__(steps.sides[step.side].blocks(placement.plan), placement)
        self._matrix, self._steps, self._step = steps.sides[step.side].matrix, steps, step
        *guesses, self._fixed = _factors_of(step)
        self._guess, width = guesses[0] if guesses else None, self._fixed.width
        remote = [each for each in _factors_of(step) if each.lineage]
        if remote and not placement.plan.exchange:
            raise OutOfReach(remote[0])
        self._number, self._routes = next(steps.numbers), None
        asked = list(dict.fromkeys(slot for _, slot in self._assigned))
        if placement.plan.exchange:
            patience = steps.patience(step.side)
            self._routes = Routes(
                placement, asked, self._fixed, self._guess, self._number, patience
            )
        # A family that whitens the fixed factor needs its Gram matrix, which the workers add up.
        self._gram_rows = width if "white" in step.arrays else 0
        self._probe = secret(width).astype(step.arrays["flat"].dtype)
        is_large = self._matrix.height * self._probe.nbytes >= costs.LEAST_KEPT_BYTES
        self._rows_stay = may_stay and is_large and bool(self._routes) and all(map(may_hold, asked))
        # The master checks sampled rows. If it lacks those rows, or the vectors that they were
        # solved from, the answer must include them.
        self._shows_sample = self._rows_stay or bool(remote)
        spans = [row_range.rows for row_range in self._row_ranges]
        samples = steps.sampler.sample(self._matrix, spans, width)
        self._samples = {rows.start: sample for rows, sample in zip(spans, samples, strict=True)}

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        method, fixed, rows = self._step.method, self._fixed, row_range.rows_in_block
        operands = {**self._step.arrays, **self._answer_arrays(row_range)}
        count = rows.stop - rows.start
        if not self._routes:
            operands["fixed-0"] = fixed.whole
            operands |= {"guess-0": self._guess.whole[row_range.rows]} if self._guess else {}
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
        work += costs.solve_work(row_range.entries, count, fixed.width, steps, size)
        work += costs.miss_work(row_range.entries, self._matrix.width, fixed.width * size)
        delivery = self._routes.delivery(slot, row_range.rows) if self._routes else None
        shape = sum(SolveAnswer.heights(count, self._gram_rows, operands)), fixed.width + 1
        return Request(slot, kernel, (), operands, shape, work, delivery=delivery)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        return not (self._routes and self._routes.is_blocked) and super().can_be_met(attempts)

    def join(self, parts: list[RangeResult]) -> tuple[ShardedVectors, float]:
        width, step = self._fixed.width, self._step
        shards, cases, loss = [], list[Case](), 0.0
        gram, squares = np.zeros((self._gram_rows, width)), np.zeros((2, width))
        for part in parts:
            rows = range(part.row_range.rows.start, part.row_range.rows.stop)
            heights = SolveAnswer.heights(
                len(rows), self._gram_rows, self._answer_arrays(part.row_range)
            )
            answer, slot = SolveAnswer.split(part.result, heights), part.attempt.request.slot
            if self._rows_stay:
                digest = part.attempt.stats.digest if part.attempt.stats else None
                size = len(rows) * answer.summary[0].nbytes
                shards.append(Shard(rows, size, digest or "", None, slot))
                loss += len(rows) * float(answer.summary[2, -1])  # the mean loss
                squares += answer.summary[:2, :width]
            else:
                shards.append(Shard.of(rows.start, answer.rows, slot))
                loss += float(answer.rows[:, -1].sum(dtype=float))
            if not is_intact(answer, shards[-1], part.attempt, self._probe):
                part.attempt.reject()
            gram += answer.gram[:, :width]
            cases += self._cases(part, answer)
        judge(cases, RowCheck(step.method, step.arrays, step.terms), self._fixed, self._guess)
        solved = self._steps.vectors(step.side, shards, width)
        solved.added_gram = gram if len(gram) else None
        solved.added_squares = squares if self._rows_stay else None
        return solved, loss

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        """Return the usual timings, and whether each holder gave its peers their shards in time."""
        verdicts: dict[Worker, Verdict] = {slot.worker: "untried" for slot in self._placement.slots}
        # Faults come last, so that one fault outweighs the same holder's good shards.
        for shard in sorted(self._fixed.shards, key=lambda shard: shard.fault or ""):
            if shard.holder and (shard.fault or self.is_met(attempts)):
                verdicts[shard.holder.worker] = shard.fault or "in time"
        as_holders = [Timing(worker, "shards", verdict) for worker, verdict in verdicts.items()]
        return [*super().timings(attempts), *(as_holders if self._routes else ())]

    def _answer_arrays(self, row_range: RowRange) -> dict[str, Array]:
        """Return the arrays that tell a worker which parts its `SolveAnswer` must have."""
        operands = {"probe": self._probe} if self._rows_stay else {}
        if self._shows_sample and (sample := self._samples[row_range.rows.start]):
            operands["sample"] = np.array([row.number - row_range.rows.start for row in sample])
            operands["sample_columns"] = np.concatenate([row.columns for row in sample], dtype=int)
        return operands

    def _cases(self, part: RangeResult, answer: SolveAnswer) -> Iterator[Case]:
        """Yield an answer's sampled rows."""
        width, first, start = self._fixed.width, part.row_range.rows.start, 0
        for place, row in enumerate(self._samples[first]):
            if self._shows_sample:
                entries = answer.fixed[start : (start := start + len(row.columns)), :width]
                solved_from = answer.guesses[place, :width], entries
                yield Case(part.attempt, row, answer.sample[place], solved_from)
            else:
                yield Case(part.attempt, row, answer.rows[row.number - first])
