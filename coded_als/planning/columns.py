"""Plans the column code: every worker holds the sparse ratings, and gets a mix of B's columns."""

from functools import cached_property

from coded_als.base.arrays import ceil_div
from coded_als.codes.entangled import AMPLIFICATION_LIMIT, EntangledCode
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
from coded_als.planning.partitions import amplification
from coded_als.schema.plans import Partition, Plan

_LEAST_COLUMNS = 4  # for a worker; fewer take as long, since reading the entries is then the cost
LAST_PRODUCT_COLUMNS = 256  # of RB in one round, which bounds the answers' memory


class ColumnCode(Sizing):
    """The column code for one job on one cluster, with as many groups as help and decode well."""

    @cached_property
    def groups(self) -> int:
        """K: the fewest groups that give each worker the fewest columns."""
        width = self.workload.width
        columns = max(_LEAST_COLUMNS, ceil_div(width, self.cluster.workers - self.stragglers))
        # Float32 has no digits to spare, so it must survive any s stragglers.
        is_worst, limit = self.precision == "float32", AMPLIFICATION_LIMIT[self.precision]
        while columns < width and self._amplification(ceil_div(width, columns), is_worst) > limit:
            columns += 1
        return ceil_div(width, columns)

    @property
    def columns(self) -> int:
        """The number of columns that each worker multiplies in each round."""
        return ceil_div(self.workload.width, self.groups)

    @property
    def share_bytes(self) -> int:
        return (
            self.workload.entries * self.workload.entry_bytes(self.precision)
            + 8 * self.workload.users
        )

    @property
    def memory_bytes(self) -> int:
        """The share, and three padded copies of the widest operand and answer."""
        workload = self.workload
        widest = max(workload.width, min(workload.options.rank, LAST_PRODUCT_COLUMNS))
        columns = 8 * ceil_div(widest, 8 * self.groups)
        return (
            self.share_bytes + 3 * (workload.users + workload.items) * columns * self.number_bytes
        )

    def estimate(self) -> Estimate:
        workload, cluster, workers = self.workload, self.cluster, self.cluster.workers
        plan = Plan(
            scheme="coded",
            code="column",
            workers=workers,
            threshold=self.groups,
            stragglers=self.stragglers,
            p=1,
            r=1,
            q=self.groups,
            redundancy=workers,
            precision=self.precision,
            memory_bytes=self.memory_bytes,
            master_bytes=workload.master_bytes,
            reason=describe_code("by columns", self.groups, workers),
        )
        loading = link_seconds(workers * self.share_bytes, 6 * workers, workload, cluster)
        rounds = workload.expected_rounds * sum(self._seconds(2, self.columns, workload.side))
        last = sum(self._seconds(1, ceil_div(workload.options.rank, self.groups), workload.length))
        running = rounds + last + master_seconds(workload, cluster, self.precision)
        return Estimate(plan, unless_kept(loading, "whole", workload, cluster), running)

    def describe(self, *, chosen: bool) -> Partition:
        """Return this code as a row among the partitions of D."""
        compute, transfer = self._seconds(2, self.columns, self.workload.side)
        vectors, workers = self.workload.side * self.columns, self.cluster.workers
        return Partition(
            p=1,
            r=1,
            q=self.groups,
            code="column",
            threshold=self.groups,
            redundancy=workers,
            stragglers=workers - self.groups,
            precision=self.precision,
            shares_built_by="master",
            share_bytes=self.share_bytes,
            memory_bytes=self.memory_bytes,
            bytes_down=vectors * self.number_bytes,
            bytes_up=vectors * self.number_bytes,
            multiplications=2 * self.workload.entries * self.columns,
            master_multiplications=vectors * self.groups * (workers + self.groups),
            amplification=self._amplification(self.groups, False),
            worst_amplification=self._amplification(self.groups, True),
            compute_seconds=compute,
            transfer_seconds=transfer,
            round_seconds=compute + transfer,
            job_seconds=self.estimate().loading_seconds
            + self.workload.expected_rounds * (compute + transfer),
            obstacle=None if self.fits else "the ratings do not fit a worker or the master",
            chosen=chosen,
        )

    def _seconds(self, passes: int, columns: int, answer_length: int) -> tuple[float, float]:
        """Return a round's seconds on a worker, and on the master's link.

        DB takes two `passes` over the entries, and the last product, RB, takes one.
        """
        down, up = (n * columns * self.number_bytes for n in (self.workload.side, answer_length))
        work = costs.product_work(
            passes * self.workload.entries,
            self.workload.users + self.workload.items,
            columns,
            self.number_bytes,
        )
        workers = self.cluster.workers
        return (
            worker_seconds(work + costs.transfer_work(down + up), self.cluster),
            link_seconds(workers * down + self.groups * up, workers, self.workload, self.cluster),
        )

    def _amplification(self, groups: int, worst: bool) -> float:
        code = EntangledCode(1, groups, 1)
        return amplification(code, self.cluster.workers, self.stragglers, worst=worst)
