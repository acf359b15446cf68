"""The library's `Backend`, on the workers: it turns products and half-steps into rounds.

products     the two products with the ratings, coded or replicated; `paper` codes every product
basis        products with the Lanczos solver's basis, where the workers are faster
scoring      the lists of best items that a search measures a trial by, where the workers are faster
neighbours   the items' nearest neighbours, for a learnt model
gram         forms D = RᵀR on the master, for the entangled code
half_steps   a half-step as a round, and recomputing one whose vectors are lost
exchange     how the shards of a factor pass among the workers, and back to the master
vectors      the users' or the items' vectors, in the shards that workers hold
spot_checks  tests the answers of a half-step
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from coded_als.api import Plan
from coded_als.kernels.scoring import Scoring
from coded_als.kernels.top import Ranked
from coded_als.planning.inputs import Workload
from coded_als.planning.planner import nearest_plan
from coded_als.solvers.backend import Alternation, Backend, Products
from coded_als.solvers.prepared import Rows
from coded_als.solvers.scaled import ScaledRatings
from common.bridge import Bridge
from master_service.backend.half_steps import HalfSteps
from master_service.backend.paper import PaperProducts
from master_service.backend.products import CodedProducts, ReplicatedProducts
from master_service.backend.scoring import best_items_on
from master_service.cluster.coordinator import Coordinator, Observer
from master_service.cluster.membership.capacity import cluster_spec
from master_service.cluster.membership.pool import Pool
from master_service.cluster.policy.placement import plannable

if TYPE_CHECKING:  # it loads Numba
    from coded_als.kernels.neighbours import Cooccurrence


@dataclass(frozen=True)
class ClusterBackends:
    """Opens a backend for each training, which waits up to `worker_wait` seconds for workers."""

    pool: Pool
    bridge: Bridge
    observer: Observer
    worker_wait: float

    def can_hold(self, workload: Workload) -> bool:
        workers = plannable(self.pool.workers, workload.options.stragglers)
        return not workers or bool(nearest_plan(workload, cluster_spec(workers)))

    @contextmanager
    def open(self, workload: Workload) -> Iterator[Backend]:
        coordinator = Coordinator(workload, self.pool, self.bridge, self.observer, self.worker_wait)
        try:
            yield ClusterBackend(coordinator, coordinator.plan(), workload.solver)
        finally:
            coordinator.close()

    def raise_if_stopped(self) -> None:
        self.bridge.raise_if_stopped()


@dataclass(frozen=True)
class ClusterBackend:
    """The backend of one training. Later plans keep the first one's scheme and precision."""

    coordinator: Coordinator
    first_plan: Plan
    solver: str

    @property
    def precision(self) -> str:
        return self.first_plan.precision

    def products(self, x: ScaledRatings) -> Products:
        if self.first_plan.scheme == "replicated":
            return ReplicatedProducts(x, self.coordinator)
        if self.solver == "paper":
            return PaperProducts(x.tall, x.precision, self.coordinator)
        return CodedProducts(x, self.coordinator)

    def alternation(self, users: Rows, items: Rows) -> Alternation:
        return HalfSteps(users, items, self.coordinator)

    def best_items(self, scoring: Scoring) -> Ranked:
        return best_items_on(self.coordinator, scoring)

    def neighbours(self, groups: "Cooccurrence") -> Ranked:
        from master_service.backend.neighbours import neighbours_on

        return neighbours_on(self.coordinator, groups)
