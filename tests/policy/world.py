"""Workers in memory, on a made-up clock, that join, freeze, die and lie at random."""

import random
from dataclasses import dataclass, field

import numpy as np

from common.messages import Health
from common.wire import Streamed
from master_service.cluster.membership.worker import Worker
from worker_service import kernels
from worker_service.kernels.runner import PanelRunner

PROBE_SECONDS, TIMEOUT_SECONDS, BAN_SECONDS = 0.5, 10, 3
SLOWEST_ANSWER = 0.2
ROOMY = 1 << 30


@dataclass(eq=False)
class Machine:
    """A worker process, with the master's record of it."""

    worker: Worker
    health: Health
    mode: str = "healthy"
    held: dict = field(default_factory=dict)  # (seat id, share's name) → arrays

    def load(self, seat, share):
        """As a real worker does, it keeps the share that it first got under this seat and name."""
        if (seat.id, share.name) not in self.held:
            [arrays] = share.build()
            self.held[seat.id, share.name] = {name: whole(each) for name, each in arrays.items()}
        used = sum(array.nbytes for arrays in self.held.values() for array in arrays.values())
        assert used <= self.health.memory_budget, "a worker was given more than its budget"
        return self.held[seat.id, share.name]

    def answer(self, ask):
        inputs = dict(ask.operands)
        for share in ask.shares:
            inputs |= self.load(ask.seat, share)
        result = kernels.apply(ask.kernel, inputs, {}, PanelRunner())
        return result + 1 + result[::-1] ** 2 if self.mode == "lying" else result


def whole(array):
    return np.concatenate(list(array.panels)) if isinstance(array, Streamed) else array


class World:
    """A pool of machines, the faults that strike it, and the master's probes."""

    def __init__(self, seed, faults, budgets):
        self.rng, self.now = random.Random(seed), 0.0
        self.machines, self._faults, self._budgets = {}, faults, budgets
        for _ in range(self.rng.randint(1, 8)):
            self.start_machine()
        self._next_probe, self._next_fault = 0.0, self.rng.expovariate(4)
        self.probe()

    @property
    def workers(self):
        return list(self.machines)

    @property
    def next_event(self):
        return min(self._next_probe, self._next_fault)

    def start_machine(self, budget=None):
        name = f"worker-{len(self.machines)}"
        budget = budget or self.rng.choice(self._budgets)
        health = Health(
            instance=name, name=name, threads=1, shares=0, memory_used=0, memory_budget=budget
        )
        worker = Worker(name, TIMEOUT_SECONDS, BAN_SECONDS)
        self.machines[worker] = Machine(worker, health)
        return worker

    def probe(self):
        for worker, machine in self.machines.items():
            if machine.mode == "dead":
                worker.failed_probe("connection refused")
            elif machine.mode == "frozen":
                worker.missed_probe(self.now)
            else:
                worker.answered_probe(machine.health, 0, self.now)
        self._next_probe = self.now + PROBE_SECONDS

    def advance(self, until):
        """Move the clock to `until`, or to the next fault or probe if that comes first."""
        self.now = min(until, self.next_event)
        if self.now == self._next_fault:
            self._strike()
        if self.now == self._next_probe:
            self.probe()

    def pass_seconds(self, seconds):
        until = self.now + seconds
        while self.now < until:
            self.advance(until)

    def free_all_but(self, seats):
        ids = {seat.id for seat in seats}
        for machine in self.machines.values():
            machine.held = {key: share for key, share in machine.held.items() if key[0] in ids}

    def _strike(self):
        living = [machine for machine in self.machines.values() if machine.mode != "dead"]
        fault = self.rng.choice(["join", "healthy", "healthy", *self._faults])
        if living and fault != "join":
            self.rng.choice(living).mode = fault
        elif len(living) < 10:
            self.start_machine()
        self._next_fault = self.now + self.rng.expovariate(4)
