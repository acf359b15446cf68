"""Plans the column code: workers hold sparse ratings, and each gets a mix of B's columns.

Either every worker holds all the ratings, or they are cut into blocks of rows, each with a code
among a group of workers of its own.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from coded_als.base.arrays import ceil_div
from coded_als.base.errors import describe_bytes
from coded_als.codes.systematic import COLUMN_LIMIT, SystematicCode
from coded_als.planning import costs
from coded_als.planning.estimate import (
    Estimate,
    Sizing,
    describe_code,
    link_seconds,
    master_seconds,
    unless_kept,
    worker_seconds,
)
from coded_als.planning.inputs import ClusterSpec, Layout, Workload
from coded_als.schema.plans import Partition, Plan

_LEAST_COLUMNS = 4  # for a worker; fewer take as long, since reading the entries is then the cost
LAST_PRODUCT_COLUMNS = 256  # of RB in one round, which bounds the answers' memory
# With one block, no choice of s stragglers can slow a round. So several blocks are taken only if
# they save this fraction of the time, and these seconds.
_CLEAR_FRACTION, _CLEAR_SECONDS = 0.1, 0.25


def column_code(workload: Workload, cluster: ClusterSpec) -> "ColumnCode":
    """Return the fastest code that fits the workers, or else the smallest."""
    whole, stragglers = ColumnCode(workload, cluster), workload.stragglers(cluster.workers)
    # Each block must outlive s stragglers, and have two mixes at least.
    most = min(cluster.workers // (stragglers + 1), (cluster.workers - stragglers) // 2)
    most = min(most, workload.length) if workload.width > _LEAST_COLUMNS else 1
    counts = np.unique(np.geomspace(1, max(1, most), 32).round().astype(int))[1:].tolist()
    codes = [whole, *(ColumnCode(workload, cluster, blocks) for blocks in counts)]
    if not (fitting := [code for code in codes if code.fits]):
        return min(codes, key=lambda code: code.memory_bytes)
    best = min(fitting, key=lambda code: code.estimate().cost)
    bound = best.estimate().cost + _CLEAR_SECONDS * workload.master_slowdown
    return whole if whole.fits and (1 - _CLEAR_FRACTION) * whole.estimate().cost < bound else best


@dataclass(frozen=True)
class ColumnCode(Sizing):
    """The column code for one job on one cluster, with as many groups as help and decode well."""

    blocks: int = 1

    @cached_property
    def groups(self) -> int:
        """K for one block: the fewest groups that give each worker the fewest columns."""
        width, most = self.workload.width, (self.cluster.workers - self.stragglers) // self.blocks
        columns, limit = max(_LEAST_COLUMNS, ceil_div(width, most)), COLUMN_LIMIT[self.precision]
        while columns < width and self._amplification(ceil_div(width, columns)) > limit:
            columns += 1
        return ceil_div(width, columns)

    @property
    def columns(self) -> int:
        """The number of columns that each worker multiplies in each round."""
        return ceil_div(self.workload.width, self.groups)

    @property
    def threshold(self) -> int:
        return self.blocks * self.groups

    @property
    def share_bytes(self) -> int:
        workload = self.workload
        rows = workload.users if self.blocks == 1 else workload.length
        return (workload.entries * workload.entry_bytes(self.precision) + 8 * rows) // self.blocks

    @property
    def memory_bytes(self) -> int:
        """The share, and three padded copies of the widest operand and answer."""
        workload = self.workload
        widest = max(workload.width, min(workload.options.rank, LAST_PRODUCT_COLUMNS))
        columns = 8 * ceil_div(widest, 8 * self.groups)
        return self.share_bytes + 3 * sum(self._shape) * columns * self.number_bytes

    def estimate(self) -> Estimate:
        workload, workers = self.workload, self.cluster.workers
        plan = Plan(
            scheme="coded",
            code="column",
            workers=workers,
            threshold=self.threshold,
            stragglers=self.stragglers,
            p=self.blocks,
            r=1,
            q=self.groups,
            redundancy=workers / self.blocks,
            precision=self.precision,
            memory_bytes=self.memory_bytes,
            master_bytes=workload.master_bytes,
            reason=self._reason(),
        )
        return Estimate(plan, *self._job_seconds)

    def describe(self, *, chosen: bool) -> Partition:
        """Return this code as a row among the partitions of D."""
        compute, transfer = self._seconds(2, self.columns, self.workload.side)
        vectors, workers = self.workload.side * self.columns, self.cluster.workers
        mixes, amplification = ceil_div(workers, self.blocks), self._amplification(self.groups)
        return Partition(
            p=self.blocks,
            r=1,
            q=self.groups,
            code="column",
            threshold=self.threshold,
            redundancy=workers / self.blocks,
            stragglers=workers - self.threshold,
            precision=self.precision,
            shares_built_by="master",
            share_bytes=self.share_bytes,
            memory_bytes=self.memory_bytes,
            bytes_down=vectors * self.number_bytes,
            bytes_up=vectors * self.number_bytes,
            multiplications=2 * self.workload.entries // self.blocks * self.columns,
            master_multiplications=vectors * self.groups * (mixes - self.groups + self.threshold),
            amplification=amplification,
            worst_amplification=amplification,
            compute_seconds=compute,
            transfer_seconds=transfer,
            round_seconds=compute + transfer,
            job_seconds=self._job_seconds[0] + self.workload.expected_rounds * (compute + transfer),
            obstacle=None if self.fits else "the ratings do not fit a worker or the master",
            chosen=chosen,
        )

    def _reason(self) -> str:
        workers = self.cluster.workers
        if self.blocks == 1:
            return describe_code("by columns", self.groups, workers)
        sizes = sorted({workers // self.blocks, ceil_div(workers, self.blocks)})
        whole = ColumnCode(self.workload, self.cluster)
        why = f"as one block it would take {whole.estimate().seconds:.2g} s"
        if not whole.fits:
            why = f"one block would take {describe_bytes(whole.memory_bytes)} on every worker"
        return (
            f"coded by columns in {self.blocks} blocks of rows, so for each block any "
            f"{self.groups} of its {' or '.join(map(str, sizes))} workers' answers decode ({why})"
        )

    @property
    def _shape(self) -> tuple[int, int]:
        """The shape of a worker's block, taken tall."""
        return self.workload.length // self.blocks, self.workload.side

    @cached_property
    def _job_seconds(self) -> tuple[float, float]:
        """The seconds to load the shares, and to run."""
        workload, cluster, workers = self.workload, self.cluster, self.cluster.workers
        loading = link_seconds(workers * self.share_bytes, 6 * workers, workload, cluster)
        if self.blocks > 1 and workload.users < workload.items:
            loading += workload.entries * costs.TRANSPOSING_SECONDS * workload.master_slowdown
        rounds = workload.expected_rounds * sum(self._seconds(2, self.columns, workload.side))
        columns = ceil_div(workload.options.rank, self.groups)
        last = sum(self._seconds(1, columns, workload.length // self.blocks))
        running = rounds + last + master_seconds(workload, cluster, self.precision)
        layout: Layout = "whole" if self.blocks == 1 else "groups"
        return unless_kept(loading, layout, workload, cluster), running

    def _seconds(self, passes: int, columns: int, answer_length: int) -> tuple[float, float]:
        """Return a round's seconds on a worker, and on the master's link.

        DB takes two `passes` over the entries, and the last product, RB, takes one.
        """
        down, up = (n * columns * self.number_bytes for n in (self.workload.side, answer_length))
        visits, workers = passes * self.workload.entries / self.blocks, self.cluster.workers
        work = costs.product_work(visits, self._shape, columns, self.number_bytes)
        moved = workers * down + self.threshold * up
        return (
            worker_seconds(work + costs.transfer_work(down + up), self.cluster),
            link_seconds(moved, workers, self.workload, self.cluster),
        )

    def _amplification(self, groups: int) -> float:
        size = ceil_div(self.cluster.workers, self.blocks)
        return _worst_amplification(groups, size, min(self.stragglers, size - groups))


@lru_cache(4096)
def _worst_amplification(groups: int, size: int, missing: int) -> float:
    return min(1e7, SystematicCode(groups, size).worst_amplification(missing))
