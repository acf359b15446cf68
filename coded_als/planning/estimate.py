"""A possible plan with its predicted time, and the parts of that time that all schemes share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from coded_als.base.arrays import ceil_div
from coded_als.factorizations.full.sizes import basis_capacity
from coded_als.planning import costs
from coded_als.planning.inputs import ClusterSpec, Layout, Workload, bytes_of
from coded_als.schema.base import Precision
from coded_als.schema.plans import Plan

_LEAST_ROUND_SECONDS = 0.05  # what a round's requests and checks may take by themselves
_JOBS_ON_A_DATASET = 5  # trainings that reuse the shares: a `fit` has one, and a `tune` a dozen


@dataclass(frozen=True)
class Estimate:
    """One scheme's best plan for a job. Its `reason` describes it, but does not yet say why."""

    plan: Plan
    loading_seconds: float
    running_seconds: float

    @property
    def name(self) -> str:
        return self.plan.code or self.plan.scheme

    @property
    def seconds(self) -> float:
        return self.loading_seconds + self.running_seconds

    @property
    def cost(self) -> float:
        """What plans are compared by. Shares stay for later jobs, so their loading is spread."""
        return self.loading_seconds / _JOBS_ON_A_DATASET + self.running_seconds


@dataclass(frozen=True)
class Sizing(ABC):
    """One job on one cluster, under a scheme that sends workers the ratings as they are."""

    workload: Workload
    cluster: ClusterSpec

    @property
    def precision(self) -> Precision:
        return self.workload.precisions[0]

    @property
    def number_bytes(self) -> int:
        return bytes_of(self.precision)

    @property
    def stragglers(self) -> int:
        return self.workload.stragglers(self.cluster.workers)

    @property
    @abstractmethod
    def memory_bytes(self) -> int:
        """The most that one worker holds."""

    @property
    def fits(self) -> bool:
        in_master = self.workload.master_bytes <= self.workload.master_memory
        return in_master and self.memory_bytes <= self.cluster.room(self.workload.master_bytes)


def describe_code(how: str, threshold: int, workers: int) -> str:
    """Return the start of a coded plan's reason. With a threshold of 1, nothing is decoded."""
    if threshold > 1:
        return f"coded {how}, so any {threshold} of {workers} answers decode"
    if workers > 1:
        return f"all {workers} workers do the whole product, and the first answer is used"
    return "the one worker does the whole product"


def unless_kept(seconds: float, layout: Layout, workload: Workload, cluster: ClusterSpec) -> float:
    """Return these seconds of loading, or 0 if the workers have the shares from an earlier job."""
    return 0 if (workload.dataset, layout) in cluster.kept else seconds


def link_seconds(size: float, requests: float, workload: Workload, cluster: ClusterSpec) -> float:
    """Return the time that so many bytes and requests take through the master."""
    return (size / cluster.bandwidth + requests * costs.REQUEST_SECONDS) * workload.master_slowdown


def worker_seconds(work: float, cluster: ClusterSpec) -> float:
    return work / cluster.speeds.multiplications_per_second


def master_seconds(workload: Workload, cluster: ClusterSpec, precision: Precision) -> float:
    """Return the master's time outside the rounds: its algebra, and storing the model."""
    rank, rows, number = workload.options.rank, workload.users + workload.items, bytes_of(precision)
    iterations = workload.expected_iterations
    multiplications: float
    if not workload.objective.is_linear:
        multiplications = iterations * rows * rank**2
    else:
        multiplications = 3 * rows * rank**2 + 3 * costs.EIGEN_SLOWDOWN * rank**3
        if workload.solver == "krylov":
            vectors = workload.expected_rounds * workload.width
            basis = min(vectors, basis_capacity(rank), workload.side)
            restarts = ceil_div(max(0, vectors - basis), max(1, basis - 2 * rank))
            multiplications += workload.side * (0.75 * basis + 5 * workload.width) * vectors
            multiplications += workload.side * basis * rank * (1 + 2 * restarts)
            multiplications += costs.EIGEN_SLOWDOWN * basis**3 * (1 + restarts)
        else:
            multiplications += (
                iterations * (3 * workload.side + 2 * costs.EIGEN_SLOWDOWN * rank) * rank**2
            )
    stored = 3 * rows * rank * number  # passes over the factors cost about what storing them does
    algebra = multiplications * number / costs.ALGEBRA_RATE
    return (costs.JOB_SECONDS + algebra + stored / costs.STORING_RATE) * workload.master_slowdown


@dataclass(frozen=True)
class DenseWork:
    """A step of dense algebra that the master can do itself, or split among the workers."""

    multiplications: float
    number_bytes: int
    split_bytes: float  # of the operands and answers that are split among the workers
    whole_bytes: float  # of the operands and answers that every worker has whole
    rounds: int = 1
    held_bytes: float = 0  # of what is split and stays on the workers

    def is_large(self, workload: Workload) -> bool:
        """Return whether it takes the master long enough that a round could be worth planning."""
        return self._master_seconds(workload) > _LEAST_ROUND_SECONDS * workload.master_slowdown

    def is_faster_on(self, cluster: ClusterSpec, workload: Workload, plan: Plan) -> bool:
        if cluster.workers < 2:
            return False
        each = self.split_bytes / cluster.workers + self.whole_bytes
        work = self.multiplications * self.number_bytes / 8 / cluster.workers
        seconds = worker_seconds(work + costs.transfer_work(each), cluster)
        seconds += link_seconds(
            cluster.workers * each, self.rounds * cluster.workers, workload, cluster
        )
        # A worker may be given a late one's part beside its own.
        needed = (
            plan.memory_bytes + 2 * each + (plan.stragglers + 1) * self.held_bytes / cluster.workers
        )
        return needed <= cluster.room(plan.master_bytes) and seconds < self._master_seconds(
            workload
        )

    def _master_seconds(self, workload: Workload) -> float:
        seconds = self.multiplications * self.number_bytes / costs.ALGEBRA_RATE
        return seconds * workload.master_slowdown
