"""The library's `Backend`, on the workers: it turns products and half-steps into rounds.

products     DB and RH, coded or replicated, and their checks; `paper` codes every product
dense        Gram matrices and rotations, where the workers are faster at them than the master
basis        the products with Lanczos' basis, likewise
scoring      the lists of best items that a search measures a trial by, likewise
gram         forms D = RᵀR on the master, for the entangled code
half_steps   a half-step as a round, and solving one again whose vectors are lost
exchange     how pieces of a factor pass among the workers, and back to the master
vectors      a side's vectors, in the pieces that workers hold
spot_checks  tests the answers of a half-step
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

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
from master_service.cluster.membership.fleet import fleet_of
from master_service.cluster.membership.pool import Pool
from master_service.cluster.policy.seating import plannable
from master_service.cluster.team import Observer, Team


@dataclass(frozen=True)
class ClusterBackends:
    """Gives each training a team. It waits `worker_wait` seconds for workers that it lacks."""

    pool: Pool
    bridge: Bridge
    observer: Observer
    worker_wait: float

    def can_hold(self, workload: Workload) -> bool:
        workers = plannable(self.pool.workers, workload.options.stragglers)
        return not workers or bool(nearest_plan(workload, fleet_of(workers)))

    @contextmanager
    def open(self, workload: Workload) -> Iterator[Backend]:
        team = Team(workload, self.pool, self.bridge, self.observer, self.worker_wait)
        try:
            yield ClusterBackend(team, team.plan(), workload.solver)
        finally:
            team.disband()

    def raise_if_stopped(self) -> None:
        self.bridge.raise_if_stopped()


@dataclass(frozen=True)
class ClusterBackend:
    """The backend of one training. Later plans keep the first one's scheme and precision."""

    team: Team
    first_plan: Plan
    solver: str

    @property
    def precision(self) -> str:
        return self.first_plan.precision

    def products(self, x: ScaledRatings) -> Products:
        if self.first_plan.scheme == "replicated":
            return ReplicatedProducts(x, self.team)
        if self.solver == "paper":
            return PaperProducts(x.tall, x.precision, self.team)
        return CodedProducts(x, self.team)

    def alternation(self, users: Rows, items: Rows) -> Alternation:
        return HalfSteps(users, items, self.team)

    def best_items(self, scoring: Scoring) -> Ranked:
        return best_items_on(self.team, scoring)
