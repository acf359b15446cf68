"""The partitions of D, and what each costs: the paper's theorems, with transfer time added.

D is l×l and cut into p×r blocks; the rank is d. Of W workers s may straggle, and a round needs
K = pr + r − 1 answers.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from coded_als.base.arrays import ceil_div
from coded_als.base.errors import describe_bytes
from coded_als.codes.entangled import AMPLIFICATION_LIMIT, EntangledCode, spread_angles
from coded_als.planning import costs
from coded_als.planning.inputs import ClusterSpec, Workload, bytes_of
from coded_als.schema.base import Precision
from coded_als.schema.plans import Builder, Partition

# HTTP and frame headers, on top of the arrays.
_REQUEST_BYTES, _RESPONSE_BYTES = 470, 300
PANEL_ROWS = 512  # of R, for workers that build their own shares


def h_star(answers: int) -> int:
    """The largest h with h² + h − 1 ≤ answers: ⌊√(answers + 5/4) − 1/2⌋, in whole numbers."""
    return (math.isqrt(4 * answers + 5) - 1) // 2


def feasible_codes(answers: int) -> list[EntangledCode]:
    """Every (p, r) with pr + r − 1 ≤ answers."""
    sizes = range(1, answers + 1)
    return [EntangledCode(p, 1, r) for r in sizes for p in range(1, (answers + 1) // r)]


def order_statistic(k: int, n: int) -> float:
    """The expected k-th smallest of n standard normal draws, by Blom's approximation."""
    return NormalDist().inv_cdf((k - 0.375) / (n + 0.25))


@functools.lru_cache(4096)
def amplification(code: EntangledCode, workers: int, stragglers: int, *, worst: bool) -> float:
    """Return how much decoding magnifies rounding error when `stragglers` answers are missing.

    With `worst` they are neighbours on the circle of angles, and otherwise they are random.
    """
    angles, rng = spread_angles(workers), np.random.default_rng(0)
    if worst:  # the code is not the same all around the circle, so try the gap in several places
        starts = np.unique(np.linspace(0, workers, 8, endpoint=False).astype(int))
        gaps = [np.roll(angles, -start)[:stragglers] for start in starts]
    else:
        gaps = [rng.permutation(angles)[:stragglers] for _ in range(5)]
    return max(code.amplification_without(gap, workers) for gap in gaps)


@dataclass(frozen=True)
class Candidate:
    """One partition of D for one job. Its amplification is slow to work out; the rest is not."""

    code: EntangledCode
    precision: Precision
    workload: Workload
    cluster: ClusterSpec
    built_by: Builder = "master"

    @property
    def stragglers(self) -> int:
        return self.workload.stragglers(self.cluster.workers)

    @cached_property
    def block(self) -> tuple[int, int]:
        return ceil_div(self.workload.side, self.code.r), ceil_div(self.workload.side, self.code.p)

    @property
    def share_bytes(self) -> int:
        return math.prod(self.block) * self._number_bytes

    @property
    def bytes_down(self) -> int:
        return self.block[0] * self._row_bytes + _REQUEST_BYTES

    @property
    def bytes_up(self) -> int:
        return self.block[1] * self._row_bytes + _RESPONSE_BYTES

    @property
    def memory_bytes(self) -> int:
        rounds = self.share_bytes + self.bytes_down + self.bytes_up
        if self.built_by == "workers":
            return rounds + PANEL_ROWS * sum(self.block) * self._number_bytes
        if self.workload.options.solver != "paper":
            return rounds
        # Two folds of R make D, and E waits beside B. Dropping the folds overlaps the next step.
        folds = 2 * self.workload.length * self.block[1] * self._number_bytes
        return folds + rounds + 2 * self.bytes_down

    @property
    def multiplications(self) -> int:
        return math.prod(self.block) * self.workload.width

    @property
    def master_multiplications(self) -> int:
        encodings = self.cluster.workers if self.code.r > 1 else 0  # for r = 1, B goes as it is
        return self.workload.side * self.workload.width * (encodings + self.code.threshold)

    @property
    def compute_seconds(self) -> float:
        return self._worker_seconds(self.multiplications)

    @property
    def transfer_seconds(self) -> float:
        """Everything passes through the master's one link."""
        moved = self.cluster.workers * self.bytes_down + self.code.threshold * self.bytes_up
        cancelled = self.cluster.workers - self.code.threshold
        overhead = (
            self.cluster.workers * costs.REQUEST_SECONDS + cancelled * costs.RECONNECT_SECONDS
        )
        return moved / self.cluster.bandwidth + overhead

    @property
    def round_seconds(self) -> float:
        coding = self.master_multiplications / costs.FOLDING_RATE
        return self.compute_seconds + self.transfer_seconds + coding

    @property
    def setup_seconds(self) -> float:
        """Forming D, and sending its shares."""
        side, length, cluster = self.workload.side, self.workload.length, self.cluster
        if self.built_by == "workers":
            streamed = cluster.workers * length * sum(self.block) * self._number_bytes
            return streamed / cluster.bandwidth + self._worker_seconds(
                length * math.prod(self.block)
            )
        # Long tails make the pairs of entries within rows some 2.5 times what even rows would.
        pairs = 2.5 * self.workload.entries**2 / length / 2
        forming = min(costs.forming_seconds(pairs, length, side)) + side**2 * costs.CELL_SECONDS
        forming += cluster.workers * side**2 / costs.FOLDING_RATE  # folding it for each worker
        return (
            forming * self._number_bytes / 4
            + cluster.workers * self.share_bytes / cluster.bandwidth
        )

    @cached_property
    def job_seconds(self) -> float:
        return self.setup_seconds + self.workload.expected_rounds * self.round_seconds

    @property
    def master_bytes(self) -> int:
        workload = self.workload
        cells = workload.side**2 if self.built_by == "master" else 0
        if workload.solver == "paper":  # R made dense, and D as answers, decoded and arranged
            cells = 4 * cells + workload.side * workload.length
        # Forming D from pairs lists all entries in memory.
        listed = 0 if workload.is_dense else 24 * (workload.entries - workload.entries_in_memory)
        return workload.master_bytes + cells * self._number_bytes + listed

    @property
    def fits(self) -> bool:
        in_workers = self.memory_bytes <= self.cluster.room(self.master_bytes)
        return in_workers and self.master_bytes <= self.workload.master_memory

    @property
    def decodes_well(self) -> bool:
        # Float32 has no digits to spare, so it must survive any s stragglers. In float64 a bad
        # set is rare enough to be left to each round's own check of its decoding.
        factor = self._amplification(worst=self.precision == "float32")
        return factor <= AMPLIFICATION_LIMIT[self.precision]

    def describe(self, *, chosen: bool) -> Partition:
        code, workers = self.code, self.cluster.workers
        obstacle = None if self.decodes_well else f"it decodes badly in {self.precision}"
        if self.master_bytes > self.workload.master_memory:
            obstacle = f"the master would hold {describe_bytes(self.master_bytes)}"
        elif not self.fits:
            obstacle = f"a worker holds only {describe_bytes(self.cluster.room(self.master_bytes))}"
        return Partition(
            p=code.p,
            r=code.r,
            threshold=code.threshold,
            redundancy=workers / (code.p * code.r),
            stragglers=workers - code.threshold,
            precision=self.precision,
            shares_built_by=self.built_by,
            share_bytes=self.share_bytes,
            memory_bytes=self.memory_bytes,
            bytes_down=self.bytes_down,
            bytes_up=self.bytes_up,
            multiplications=self.multiplications,
            master_multiplications=self.master_multiplications,
            amplification=self._amplification(worst=False),
            worst_amplification=self._amplification(worst=True),
            compute_seconds=self.compute_seconds,
            transfer_seconds=self.transfer_seconds,
            round_seconds=self.round_seconds,
            job_seconds=self.job_seconds,
            obstacle=obstacle,
            is_h_star=code.p == code.r == h_star(workers - self.stragglers),
            chosen=chosen,
        )

    def _worker_seconds(self, multiplications: int) -> float:
        """Return the seconds until the K-th of the W − s responsive workers is done."""
        speeds = self.cluster.speeds
        mean = multiplications * self._number_bytes / 8 / speeds.multiplications_per_second
        rank = order_statistic(self.code.threshold, self.cluster.workers - self.stragglers)
        return mean * max(0.1, 1 + speeds.spread * rank)  # a normal's tail would go below zero

    def _amplification(self, *, worst: bool) -> float:
        return amplification(self.code, self.cluster.workers, self.stragglers, worst=worst)

    @property
    def _number_bytes(self) -> int:
        return bytes_of(self.precision)

    @property
    def _row_bytes(self) -> int:
        return self.workload.width * self._number_bytes
