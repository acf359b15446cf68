"""Drives the seating and asking policy through seeded histories, with no socket or sleep."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from coded_als.api import JobOptions
from coded_als.internal.codes.entangled import EntangledCode
from coded_als.internal.errors import Conflict
from coded_als.internal.objectives.values import ValueMap
from coded_als.internal.planning.inputs import Workload
from master_service.cluster.faults import Unreachable, WrongAnswer
from master_service.cluster.policy import seating as policy
from master_service.cluster.policy.asking import End, next_step
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.schemes.entangled import EntangledDemand
from master_service.cluster.schemes.operands import Operand
from master_service.cluster.schemes.rows import Rows
from master_service.cluster.seats import Content
from master_service.training.products.replicated import ReplicatedProducts
from tests.policy.world import ROOMY, SLOWEST_ANSWER, TIMEOUT_SECONDS, World
from tests.support.reference import noise, relative_error

R, B = noise(48, 24), noise(24, 2, 2)
D = Operand("D", R.T @ R)
ROUNDS = 6
# The small ones hold the job's shares under some plans, and under others not.
BUDGETS = [ROOMY] * 4 + [200, 3000, 6000]


class SimulatedTeam:
    """Does what `Team` and `run_round` do, in a `World`, and checks each decision."""

    def __init__(self, world, scheme, seen):
        options = JobOptions(rank=2, solver="als", scheme=scheme)
        self.roster = policy.Roster(Workload(*R.shape, R.size, options, is_matrix=True))
        self.world, self.seen, self.meaning_of_seat = world, seen, {}

    def run(self, _product, demand_for):
        while not self.roster.has_failed:
            self.world.pass_seconds(self.world.rng.uniform(0, 0.8))  # the master's own arithmetic
            seating = self.seating()
            demand, began = demand_for(seating), self.world.now
            attempts, met = self.round(demand, seating)
            assert all(attempt.ask.seat in seating.seats for attempt in attempts)
            result = demand.combine(attempts) if met else None
            seconds = self.world.now - began
            self.roster = policy.after_round(self.roster, seconds, met=result is not None)
            if result is not None:
                return result
            self.seen["lost rounds"] += 1
            for attempt in attempts:
                if isinstance(attempt.error, WrongAnswer):
                    assert attempt.lied, "an honest worker was blamed"
                    attempt.worker.answered_wrongly("wrong", self.world.now)
                    self.seen["liars"] += 1
            self.world.probe()
            self.roster = policy.after_failed_round(self.roster)
        raise Conflict("the workers keep failing")

    def seating(self):
        before = self.roster.seating
        while True:
            self.roster = policy.before_round(self.roster, self.world.workers, self.world.now)
            if self.roster.seating:
                break
            assert not any(w.alive and w.budget == ROOMY for w in self.world.workers)
            self.world.start_machine(ROOMY)
            self.world.probe()
        seating = self.roster.seating
        if before and seating is not before:
            self.seen["reseats" if seating.plan is before.plan else "growths"] += 1
        self.seen["too small"] += bool(self.roster.too_small or seating.plan.left_out)
        assert sorted(seat.position for seat in seating.seats) == [*range(seating.plan.workers)]
        assert len({seat.worker for seat in seating.seats}) == seating.plan.workers
        for seat in seating.seats:
            assert seat.worker.budget >= seating.plan.memory_bytes
            meaning = seat.worker, seat.position, seating.plan
            assert self.meaning_of_seat.setdefault(seat.id, meaning) == meaning
        self.world.free_all_but(seating.seats)
        return seating

    def round(self, demand, seating):
        world, began, attempts, due = self.world, self.world.now, [], {}
        unwell = self.unwell(seating)
        for seat, share in demand.spare_shares():
            world.machines[seat.worker].load(seat, share)
        while not isinstance(step := next_step(demand, attempts, world.now - began), End):
            for attempt in step.attempts:
                due[len(attempts)] = world.now + world.rng.uniform(0.05, SLOWEST_ANSWER)
                attempts.append(attempt)
            arriving = [t for n, t in due.items() if self.mode(attempts[n]) != "frozen"]
            world.advance(max(world.now, min([*arriving, world.now + step.seconds + 1e-9])))
            unwell |= self.unwell(seating)
            for number, time in list(due.items()):
                if time <= world.now and self.mode(attempts[number]) != "frozen":
                    self.deliver(attempts[number], world.now - began)
                    del due[number]
            assert world.now - began < 20 * TIMEOUT_SECONDS, "the round never ends"
        if len(unwell) <= seating.plan.stragglers:
            self.seen["outrun"] += bool(unwell)
            assert step.met, "a round with enough workers was lost"
            assert world.now - began < TIMEOUT_SECONDS, "the round waited for a straggler"
        return attempts, step.met

    def unwell(self, seating):
        machines = (self.world.machines[seat.worker] for seat in seating.seats)
        return {each for each in machines if each.mode != "healthy" or not each.worker.alive}

    def mode(self, attempt):
        return self.world.machines[attempt.worker].mode

    def deliver(self, attempt, now):
        attempt.ended, attempt.lied = now, self.mode(attempt) == "lying"
        if self.mode(attempt) == "dead" or attempt.worker.lost:
            attempt.error = Unreachable("connection refused")
        else:
            attempt.result = self.world.machines[attempt.worker].answer(attempt.ask)


def coded_product(team):
    def demand(seating):
        code = EntangledCode(seating.plan.p, 1, seating.plan.r)
        return EntangledDemand(seating, code, D, Operand("B", B, held=False))

    return lambda: team.run("DB", demand)


def replicated_product(team):
    counts, content = np.full(len(R), R.shape[1]), Content("dataset", "blocks", ())
    rows = Rows(
        "R", counts, R.shape[1], lambda: R, R.__getitem__, True, "float64", content, ValueMap()
    )

    def db_check(some=None):
        part = R[some or slice(None)]
        return FreivaldsCheck(D.matrix.shape, (R**2).sum(), lambda y: part.T @ (part @ y), len(R))

    x = SimpleNamespace(short_side=1, rows=lambda _: rows, db_check=db_check)
    products = ReplicatedProducts(x, team)
    return lambda: products.db(B)


@pytest.fixture(autouse=True)
def _split_small_blocks(monkeypatch):
    monkeypatch.setattr("master_service.cluster.schemes.blocks._LEAST_PART_ENTRIES", 40)
    monkeypatch.setattr("master_service.cluster.schemes.rows._PANEL_BYTES", 2000)


@pytest.mark.parametrize(
    ("scheme", "product_by", "faults"),
    [
        ("coded", coded_product, ["frozen", "dead", "lying"]),
        ("replicated", replicated_product, ["frozen", "frozen", "dead", "lying"]),
    ],
    ids=["coded", "replicated"],
)
@pytest.mark.parametrize(
    "histories", [300, pytest.param(1000, marks=[pytest.mark.slow, pytest.mark.heavy])]
)
def test_every_product_is_right_whatever_happens_to_the_workers(
    scheme, product_by, faults, histories
):
    seen = Counter()
    for seed in range(histories):
        product = product_by(SimulatedTeam(World(seed, faults, BUDGETS), scheme, seen))
        try:
            for _ in range(ROUNDS):
                assert relative_error(product(), D.matrix @ B) < 1e-9, seed
        except Conflict:
            seen["given up"] += 1
    # The histories must reach every branch of the policy, or they show nothing about it.
    expected = ["outrun", "lost rounds", "reseats", "growths", "too small"]
    assert all(
        seen[kind] > histories / 100 for kind in expected + ["liars"] * ("lying" in faults)
    ), seen
    assert seen["given up"] <= histories / 100, seen


def test_a_newcomer_takes_a_lost_seat_only_if_it_has_the_room():
    world = World(0, [], [ROOMY])
    team = SimulatedTeam(world, "coded", Counter())
    lost = team.seating().seats[0]
    world.machines[lost.worker].mode = "dead"
    small = world.start_machine(budget=200)
    world.probe()
    assert team.seating().seats[0] is lost
    assert team.roster.too_small == {small}

    roomy = world.start_machine()
    world.probe()
    taken = team.seating().seats[0]
    assert (taken.worker, taken.position) == (roomy, lost.position)
    assert taken.id != lost.id
