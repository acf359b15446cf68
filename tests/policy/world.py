"""Workers in memory that join, freeze, die and lie at random, on a made-up clock.

Only the network and the clock are made up. The master's pool, coordinator, slot clients and rounds
are real.
"""

import asyncio
import random
import selectors
from dataclasses import dataclass, field

import numpy as np

from coded_als.kernels.runner import PanelRunner
from common import wire
from common.messages import Health, MissingShards, Task, TaskStats
from master_service.cluster.faults import LacksShards, Refused, Unreachable
from master_service.cluster.membership.pool import Pool
from master_service.settings import MasterSettings
from worker_service import tasks

TIMEOUT_SECONDS, SLOWEST_ANSWER = 10, 0.2
ROOMY = 1 << 30
_SETTINGS = MasterSettings(worker_timeout_seconds=TIMEOUT_SECONDS, set_aside_seconds=3)


class SkippingLoop(asyncio.SelectorEventLoop):
    """An event loop that moves its clock on where another would sleep, and uses no threads."""

    def __init__(self):
        self.now, selector = 0.0, selectors.SelectSelector()
        selector.select = self._skip
        super().__init__(selector)

    def time(self):
        return self.now

    def run_in_executor(self, _, work, *arguments):
        done = self.create_future()
        done.set_result(work(*arguments))
        return done

    def _skip(self, seconds):
        self.now += seconds + 1e-9
        assert self.now < 1000 * TIMEOUT_SECONDS, "the history never ends"
        return []


@dataclass(eq=False)
class Machine:
    """A worker process. Like a real one, it files all that it holds under a slot's id."""

    health: Health
    mode: str = "healthy"
    seconds: float = 0  # for each answer, if that is not to be random
    unwell_until: float = -1.0
    shares: dict = field(default_factory=dict)  # (slot id, name) → arrays
    shards: dict = field(default_factory=dict)  # (slot id, digest) → array
    last_uses: dict = field(default_factory=dict)  # (slot id, digest) → half-step

    def forget(self, slot, task):
        """Forget the shards that neither this task's half-step nor the one before has used."""
        if task.kernel.name == "solve":
            step, used = task.kernel.half_step, task.exchange.fixed + task.exchange.guess
            self.last_uses |= {(slot, shard.digest): step for shard in used}
            for key in [k for k, use in self.last_uses.items() if k[0] == slot and use < step - 1]:
                self.shards.pop(key, None)
                del self.last_uses[key]

    def hold(self, slot, name, arrays):
        self.shares[slot, name] = arrays
        held = [each for (owner, _), each in self.shares.items() if owner == slot]
        used = sum(array.nbytes for arrays in held for array in arrays.values())
        assert used <= self.health.memory_budget, "a worker was given more than its budget"


class World:
    """The machines and their faults. To the master it is both the `Link` and the `Bridge`."""

    def __init__(self, seed, faults, budgets, machines=None):
        self.rng, self.loop = random.Random(seed), SkippingLoop()
        self.machines, self._faults, self._budgets = {}, faults, budgets
        self.lied, self.fetched = set(), 0  # the slots that gave a wrong answer; shards from peers
        for _ in range(machines or self.rng.randint(1, 8)):
            self.start_machine()
        self.pool = Pool(self, _SETTINGS)

    def start_machine(self, budget=None):
        name = f"worker-{len(self.machines)}"
        health = Health(
            instance=name,
            name=name,
            threads=1,
            shares=0,
            memory_used=0,
            memory_budget=budget or self.rng.choice(self._budgets),
            has_peers=True,
        )
        self.machines[name] = Machine(health)
        return name

    def begin(self):
        self.wait(self.pool.refresh())
        self._background = [self.start(self.pool.watch()), self.start(self._strike())]

    def end(self):
        for task in (left := asyncio.all_tasks(self.loop)):
            task.cancel()
        self.loop.run_until_complete(asyncio.wait(left))
        self.loop.close()

    def wait(self, work, meanwhile=None, at_once=False):
        return self.loop.run_until_complete(work)

    def start(self, work):
        return self.loop.create_task(work)

    def raise_if_stopped(self):
        self.wait(asyncio.sleep(self.rng.uniform(0, 0.8)))  # the master's own arithmetic

    async def heartbeat(self, address, _):
        return (await self._reach(address, 0.001)).health

    async def take_over(self, *_):
        return False

    async def load(self, address, slot, name, _version, share, _keep):
        (await self._reach(address, 0.01)).hold(slot, name, arrays_of(share))

    async def add_panel(self, address, slot, name, index, panel, _keep):
        machine, arrays = await self._reach(address, 0.01), arrays_of(panel)
        before = machine.shares[slot, name][name] if index else 0
        machine.hold(slot, name, {name: before + arrays["left"].T @ arrays["right"]})

    async def load_shard(self, address, slot, _half_step, frame):
        shard = arrays_of(frame)["shard"]
        (await self._reach(address, 0.01)).shards[slot, wire.digest(shard)] = shard

    async def drop(self, address, slot, name=None):
        machine = await self._reach(address, 0.01)
        for held in (machine.shares, machine.shards):
            for key in [key for key in held if key[0] == slot and name in (None, key[1])]:
                del held[key]

    async def compute(self, address, slot, frame, _shape, _buffers):
        seconds = self.machines[address].seconds or self.rng.uniform(0.05, SLOWEST_ANSWER)
        machine = await self._reach(address, seconds)
        message, inputs = wire.decode(bytes(frame))
        task = Task.model_validate(message)
        for name in task.shares:
            if (slot, name) not in machine.shares:
                raise Refused(404, "it lacks a share")
            inputs |= machine.shares[slot, name]
        if task.exchange:
            inputs |= await self._factors(machine, slot, task.exchange)
            machine.forget(slot, task)
        result = tasks.apply(task.kernel, inputs, {}, PanelRunner())
        if machine.mode == "lying":
            result = result + 1 + result[::-1] ** 2
            self.lied.add(slot)
        stats = TaskStats(seconds=0.01, cpu_seconds=0.01)
        if task.kernel.name == "solve":
            solved, result, sums = tasks.solve_answer(task.kernel, inputs, result)
            machine.shards[slot, sums["digest"]] = solved
            stats = stats.model_copy(update=sums)
        return stats, result, result.nbytes

    async def _factors(self, machine, slot, exchange):
        """Fetch the shards that a slot lacks from its peers, or report them missing."""
        late, wrong = [], []

        async def fetch(shard):
            holder, key = self.machines.get(shard.holder), (shard.slot, shard.digest)
            if holder and holder.mode != "dead":
                await asyncio.sleep(exchange.patience if holder.mode == "frozen" else 0.02)
            if not holder or holder.mode in ("dead", "frozen") or key not in holder.shards:
                late.append(shard.digest)
            elif holder.mode == "lying":
                wrong.append(shard.digest)
            else:
                machine.shards[slot, shard.digest] = holder.shards[key]
                self.fetched += 1

        wanted = exchange.fixed + exchange.guess
        await asyncio.gather(*(fetch(p) for p in wanted if (slot, p.digest) not in machine.shards))
        if late or wrong:
            raise LacksShards(MissingShards(late=late, wrong=wrong))
        if any((slot, shard.digest) not in machine.shards for shard in wanted):
            raise Refused(404, "the slot was dropped meanwhile")
        arrays = {
            f"fixed-{n}": machine.shards[slot, p.digest] for n, p in enumerate(exchange.fixed)
        }
        if exchange.guess:
            guess = np.vstack([machine.shards[slot, shard.digest] for shard in exchange.guess])
            arrays["guess-0"] = guess[exchange.guess_offset :]
        return arrays

    async def _reach(self, address, seconds):
        machine = self.machines[address]
        await asyncio.sleep(seconds)
        while machine.mode == "frozen":  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        if machine.mode == "dead":
            raise Unreachable("connection refused")
        return machine

    async def _strike(self):
        while self._faults:
            await asyncio.sleep(self.rng.expovariate(3))
            living = [machine for machine in self.machines.values() if machine.mode != "dead"]
            fault = self.rng.choice(["join", "healthy", "healthy", *self._faults])
            if not any(m.mode == "healthy" and m.health.memory_budget == ROOMY for m in living):
                self.start_machine(ROOMY)
            elif fault != "join":
                machine = self.rng.choice(living)
                if machine.mode != "healthy":  # the master needs a probe or a ban to notice
                    machine.unwell_until = self.loop.now + 4
                machine.mode = fault
            elif len(living) < 10:
                self.start_machine()


def arrays_of(frame):
    return wire.decode(bytearray(b"".join(frame.chunks())))[1]
