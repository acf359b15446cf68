"""Plans the replicated scheme: W blocks of rows, each on s + 1 workers."""

from functools import cached_property

from coded_als.planning import costs
from coded_als.planning.estimate import (
    Estimate,
    Sizing,
    link_seconds,
    master_seconds,
    unless_kept,
    worker_seconds,
)
from coded_als.schema.plans import Plan

# Each task names every shard of a factor, and past this many workers that outgrows its header.
_MOST_WORKERS_TO_EXCHANGE = 500
# The master's link serves every job and every request, so sparing it is worth this factor of time.
_EXCHANGE_WORTH = 1.05


class Replication(Sizing):
    """The replicated scheme for one job on one cluster."""

    @cached_property
    def exchange(self) -> bool:
        """Whether the workers can pass the factors among themselves, and it pays."""
        cluster = self.cluster
        return (
            not self.workload.objective.is_linear
            and cluster.has_peers
            and 1 < cluster.workers <= _MOST_WORKERS_TO_EXCHANGE
            and self._memory_bytes(exchange=True) <= cluster.room(self.workload.master_bytes)
            and self._alternating_seconds(exchange=True)
            < _EXCHANGE_WORTH * self._alternating_seconds(exchange=False)
        )

    @property
    def memory_bytes(self) -> int:
        return self._memory_bytes(exchange=self.exchange)

    def estimate(self) -> Estimate:
        workload, cluster = self.workload, self.cluster
        workers, copies = cluster.workers, self.stragglers + 1
        spares = f"replicated on {copies} workers each" if copies > 1 else "without spare copies"
        passing = ", with the factors passed between workers" if self.exchange else ""
        plan = Plan(
            scheme="replicated",
            workers=workers,
            threshold=workers - self.stragglers,
            stragglers=self.stragglers,
            p=workers,
            r=1,
            redundancy=copies,
            precision=self.precision,
            exchange=self.exchange,
            memory_bytes=self.memory_bytes,
            master_bytes=workload.master_bytes,
            reason=f"{workers} blocks of rows, {spares}{passing}",
        )
        loading = link_seconds(workers * self._share_bytes, 6 * workers * copies, workload, cluster)
        is_linear = workload.objective.is_linear
        if not is_linear or (workload.users < workload.items and not workload.is_dense):
            loading += workload.entries * costs.TRANSPOSING_SECONDS * workload.master_slowdown
        rounds = (
            self._products_seconds()
            if is_linear
            else self._alternating_seconds(exchange=self.exchange)
        )
        running = rounds + master_seconds(workload, cluster, self.precision)
        return Estimate(plan, unless_kept(loading, "blocks", workload, cluster), running)

    def _products_seconds(self) -> float:
        """Return the time of the rounds of a linear objective: DB again and again, then RB."""
        workload, workers = self.workload, self.cluster.workers

        def seconds(passes: int, columns: int, answer_length: float) -> float:
            visits = passes * workload.entries / workers
            work = costs.product_work(
                visits,
                (workload.length / workers, workload.side),
                columns,
                self.number_bytes,
                is_dense=workload.is_dense,
            )
            size = (workload.side + answer_length) * columns * self.number_bytes
            on_worker = worker_seconds(work + costs.transfer_work(size), self.cluster)
            return on_worker + link_seconds(workers * size, workers, self.workload, self.cluster)

        last = seconds(1, workload.options.rank, workload.length / workers)
        return workload.expected_rounds * seconds(2, workload.width, workload.side) + last

    def _alternating_seconds(self, *, exchange: bool) -> float:
        """Return the time of the rounds of an objective that is solved row by row."""
        workload, workers = self.workload, self.cluster.workers
        rank, rows = workload.options.rank, workload.users + workload.items
        steps = workload.objective.gradient_steps
        work = (
            costs.solve_work(2 * workload.entries, rows, rank, steps, self.number_bytes) / workers
        )
        for side in (workload.users, workload.items):
            work += costs.miss_work(workload.entries / workers, side, rank * self.number_bytes)
        factors = rows * rank * self.number_bytes
        # A worker receives both factors and lays them out. With an exchange it sends as much.
        work += costs.transfer_work(factors * (1 + exchange))
        work += costs.layout_work(factors, rank, is_whitened=workload.objective.is_whitened)
        work += costs.fetch_work(2 * (workers - 1)) if exchange else 0
        # Large factors stay on the workers, and the master gets about this much to check them by.
        checked = min(factors, 2 * costs.LEAST_KEPT_BYTES)
        through_master = checked if exchange else (workers + 2) * factors
        # Checking an answer takes the master about as long as asking for it.
        link = link_seconds(through_master, 2 * 2 * workers, self.workload, self.cluster)
        return workload.expected_iterations * (worker_seconds(work, self.cluster) + link)

    def _memory_bytes(self, *, exchange: bool) -> int:
        """Return the most that one worker holds: its blocks, and three copies of an operand."""
        workload = self.workload
        rows = 3 * (workload.side if workload.objective.is_linear else workload.length)
        rows += 0 if workload.objective.is_linear else (3 if exchange else 1) * workload.side
        return int(self._share_bytes) + rows * workload.options.rank * self.number_bytes

    @property
    def _share_bytes(self) -> float:
        """A worker's blocks: by the longer side, or for row-by-row objectives by both."""
        workload, is_linear = self.workload, self.workload.objective.is_linear
        entry = (
            self.number_bytes
            if is_linear and workload.is_dense
            else workload.entry_bytes(self.precision)
        )
        whole = (1 if is_linear else 2) * workload.entries * entry + 8 * (
            workload.users + workload.items
        )
        return whole * (self.stragglers + 1) / self.cluster.workers
