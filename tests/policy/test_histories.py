"""Drives the real coordinator through seeded histories of faults, with no socket or sleep."""

from collections import Counter

import numpy as np
import pytest

import coded_als
from coded_als.api import Job, JobSpec
from coded_als.base.errors import Conflict
from coded_als.factorizations import objective_of
from coded_als.jobs.run import run_job
from coded_als.planning.inputs import Workload
from coded_als.reading import as_ratings
from coded_als.solvers.prepared import prepare
from coded_als.solvers.scaled import ScaledRatings
from coded_als.training.running import Record
from master_service.backend import ClusterBackends
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.faults import LacksShards, WrongAnswer
from tests.policy.world import ROOMY, TIMEOUT_SECONDS, World
from tests.support.blocks import in_blocks
from tests.support.objectives import all_scores, as_sparse, stars
from tests.support.reference import noise, relative_error

DENSE, SPARSE = noise(48, 24), as_sparse(stars(48, 24, density=0.5))
SHORT = {"max_iterations": 4, "tolerance": 0, "precision": "float64"}
# The small ones hold the job's shares under some plans, and under others not.
BUDGETS = [ROOMY] * 4 + [200, 6000, 20_000]
# For each way to spread a job: its data, its options, and the options of its plan.
WAYS = {
    "entangled": (DENSE, {"rank": 2, "solver": "als"}, {"scheme": "coded"}),
    "column": (SPARSE, {"rank": 12, "solver": "als"}, {"scheme": "coded"}),
    "groups": (SPARSE, {"rank": 12, "solver": "als"}, {"scheme": "coded"}),
    "replicated": (DENSE, {"rank": 2, "solver": "als"}, {"scheme": "replicated"}),
    "exchange": (SPARSE, {"rank": 2, "objective": "implicit", "regularization": 1}, {}),
    # A search, in which the workers also multiply the basis and score the trials.
    "scores": (SPARSE, {"rank": 3, "tune": {"trials": 2}}, {"scheme": "coded"}),
}


class Watcher:
    """Hears what a coordinator does, checks each of its decisions, and counts what it has seen."""

    def __init__(self, world, seen):
        self.world, self.seen, self.meaning_of_slot = world, seen, {}
        self.slots, self.notes, self.lost_in_a_row = (), [], 0

    def planned(self, plan, *, is_first):
        self.plan, self.slots = plan, ()
        self.seen["new plans"] += not is_first
        self.seen["too small"] += bool(plan.left_out)
        self.seen["exchange" if plan.exchange else plan.code or plan.scheme] += 1
        self.seen["groups"] += plan.code == "column" and plan.p > 1

    def note(self, text):
        self.notes.append(text)
        self.seen["too small"] += "left out" in text
        self.seen["lies to peers"] += "gave a peer wrong numbers" in text

    def waiting(self, _):
        pass

    def round_ended(self, product, _threshold, outcome, slots):
        self.seen[product] += 1
        self.seen["replacements"] += bool(self.slots) and slots != self.slots
        self.slots, plan = slots, self.plan
        assert sorted(slot.position for slot in slots) == [*range(plan.workers)]
        assert len({slot.worker for slot in slots}) == plan.workers
        for slot in slots:
            assert slot.worker.budget >= plan.memory_bytes
            meaning = slot.worker, slot.position, plan
            assert self.meaning_of_slot.setdefault(slot.id, meaning) == meaning
        for attempt in outcome.attempts:
            assert attempt.request.slot in slots
            if isinstance(attempt.error, WrongAnswer):
                assert attempt.request.slot.id in self.world.lied, "an honest worker was blamed"
                self.seen.update(["liars", f"lies in {product}"])
        machines = [self.world.machines[slot.worker.address] for slot in slots]
        unwell = [m for m in machines if m.mode != "healthy" or m.unwell_until > outcome.started]
        self.seen["further mixes"] += plan.code == "column" and len(outcome.attempts) > len(slots)
        self.seen["lost rounds"] += not outcome.met
        self.lost_in_a_row = 0 if outcome.met else self.lost_in_a_row + 1
        lacks = any(isinstance(each.error, LacksShards) for each in outcome.attempts)
        self.seen["only copy lost"] += lacks and product == "gather"
        if len(unwell) <= plan.stragglers:
            self.seen["outrun"] += bool(unwell)
            has_liar = any(isinstance(each.error, WrongAnswer) for each in outcome.attempts)
            assert outcome.met or has_liar or lacks, "a round with enough workers was lost"
            assert outcome.seconds < TIMEOUT_SECONDS, "the round waited for a straggler"


def ndcgs(job):
    return [trial.metrics.ndcg for trial in job.trials]


def workload_of(ratings, options):
    spec = JobSpec(dataset="dataset", **SHORT, **options)
    return Workload(*ratings.matrix.shape, ratings.entries, spec, dataset="dataset")


@pytest.mark.parametrize(
    "way",
    [pytest.param(way, marks=[pytest.mark.slow] * (way in ("exchange", "scores"))) for way in WAYS],
)
@pytest.mark.parametrize(
    "histories",
    [50, pytest.param(1000, marks=[pytest.mark.slow, pytest.mark.heavy, pytest.mark.timeout(900)])],
)
def test_every_job_is_right_whatever_happens_to_the_workers(inside, monkeypatch, way, histories):
    monkeypatch.setattr(Coordinator, "is_faster", lambda *_: way == "scores")
    if way == "groups":
        monkeypatch.setattr("coded_als.planning.choice.column_code", in_blocks(2))
    data, options, spreading = WAYS[way]
    states, ratings = [], as_ratings(data, {})
    expected = all_scores(coded_als.fit(data, progress=states.append, **SHORT, **options))
    workload, seen = workload_of(ratings, options | spreading), Counter()
    for seed in range(histories):
        with inside(World(seed, ["frozen", "frozen", "dead", "lying"], BUDGETS)) as world:
            watcher = Watcher(world, seen)
            backends = ClusterBackends(world.pool, world, watcher, worker_wait=60)
            record = Record(Job(id="job", spec=workload.options), lambda _: None)
            try:
                model = coded_als.Model(run_job(ratings, workload, backends, record))
            except Conflict:
                # A worker turns liar about once a second here, which can spoil round after round.
                assert watcher.lost_in_a_row >= 10, seed
                seen["given up"] += 1
            else:
                if any("left out" in note for note in record.job.notes):
                    continue  # only small workers were alive for a trial, so the search differs
                assert relative_error(all_scores(model), expected) < 1e-8, seed
                assert ndcgs(record.job) == pytest.approx(ndcgs(states[-1])), seed
            seen["fetched"] += world.fetched
    # The histories must reach every branch of the policy, or they show nothing about it.
    kinds = [way, "outrun", "lost rounds", "replacements", "new plans", "too small", "liars"]
    kinds += ["lies in scores", "lies in QᵀZ", "lies in QC"] * (way == "scores")
    kinds += ["fetched", "lies to peers", "gather", "lies in gather", "only copy lost"] * (
        way == "exchange"
    )
    kinds += ["further mixes"] * (way == "groups")
    assert all(seen[kind] > histories / 100 for kind in kinds), seen
    # One job in a hundred meets such a run. The checks' secrets make the count differ between runs.
    assert seen["given up"] <= 5 + histories / 50, seen


def test_a_newcomer_takes_a_lost_slot_only_if_it_has_the_room(inside):
    ratings = as_ratings(DENSE, {})
    x = ScaledRatings(prepare(ratings, objective_of(JobSpec(dataset="")))[0], (0, 0), "float64")
    with inside(World(0, [], [ROOMY])) as world:
        watcher = Watcher(world, Counter())
        backends = ClusterBackends(world.pool, world, watcher, worker_wait=1)
        with backends.open(workload_of(ratings, {"rank": 2, "scheme": "coded"})) as backend:
            products, b = backend.products(x), noise(24, 2)

            def first_slot():
                world.wait(world.pool.refresh())
                assert np.allclose(products.db(b), DENSE.T @ DENSE @ b)
                return watcher.slots[0]

            lost = first_slot()
            world.machines[lost.worker.address].mode = "dead"
            small = world.start_machine(budget=200)
            assert first_slot() is lost
            assert f"worker {small} is left out" in watcher.notes[0]

            roomy = world.start_machine()
            taken = first_slot()
    assert (taken.worker.address, taken.position) == (roomy, lost.position)
    assert taken.id != lost.id
