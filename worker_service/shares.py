"""The arrays that a worker holds. Used from the event loop only.

A task reaches arrays through its slot. A share that the master has named by its content is also
*kept*: it outlives the slot, so that a later job on the same dataset can take it over. Kept shares
that no slot uses give way, oldest first, whenever their room is needed.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import psutil

from coded_als.base.arrays import Array
from coded_als.base.errors import NotFound, TooLarge, describe_bytes
from worker_service.turns import Usage

# Workers that share a machine each have a budget of most of it. So kept shares also give way when
# less than this fraction of the machine's memory is free.
_FREE_FRACTION = 0.2
_SMALL_BYTES = 1 << 24  # making room for less than this would slow down small tasks


class ShardStore:
    """Arrays by their digest. Each stays until a half-step has gone by without using it.

    That is long enough: what is solved in one half-step is the fixed factor of the next, and the
    guess of the one after.
    """

    def __init__(self) -> None:
        self._arrays: dict[str, tuple[Array, int]] = {}  # each with the half-step of its last use
        self._arrival = asyncio.Event()
        self.fetches: dict[str, asyncio.Task[None]] = {}  # under way, so that tasks share them

    @property
    def size(self) -> int:
        return sum(array.nbytes for array, _ in self._arrays.values())

    def __contains__(self, digest: str) -> bool:
        return digest in self._arrays

    def put(self, digest: str, array: Array, half_step: int) -> None:
        _, last_use = self._arrays.get(digest, (None, half_step))
        self._arrays[digest] = array, max(half_step, last_use)
        self._arrival.set()
        self._arrival = asyncio.Event()

    def use(self, digest: str, half_step: int) -> Array:
        array, last_use = self._arrays[digest]
        self._arrays[digest] = array, max(half_step, last_use)
        return array

    async def wait_for(self, digest: str) -> Array:
        """Return a shard once it is there. A peer may ask before the master has sent it."""
        while digest not in self._arrays:
            await self._arrival.wait()
        return self._arrays[digest][0]

    def forget_unused(self, half_step: int) -> None:
        """Forget the shards that neither this half-step nor the one before has used."""
        self._arrays = {key: held for key, held in self._arrays.items() if held[1] >= half_step - 1}


@dataclass(frozen=True, eq=False)
class _Share:
    """One share's arrays. A slot and the kept shares can refer to the same one."""

    arrays: dict[str, Array]
    version: int

    @cached_property
    def size(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())


@dataclass
class SlotState:
    """All that a worker holds for one slot."""

    shares: dict[str, _Share] = field(default_factory=dict)
    shards: ShardStore = field(default_factory=ShardStore)
    memo: dict[Any, Any] = field(default_factory=dict)  # what kernels reuse from task to task
    usage: Usage = field(default_factory=Usage)
    renewed: float = field(default_factory=time.monotonic)


class ShareStore:
    """A worker's slots and kept shares, within its memory budget."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._slots: dict[str, SlotState] = {}
        self._kept: dict[tuple[str, str], _Share] = {}  # by dataset and key; least recent first
        self._datasets: dict[str, float] = {}  # when the master last named each
        self._arriving = 0

    def __len__(self) -> int:
        return len(self._in_use() | set(self._kept.values()))

    @property
    def used(self) -> int:
        shards = sum(slot.shards.size for slot in self._slots.values())
        shares = self._in_use().union(self._kept.values())
        return self._arriving + shards + sum(share.size for share in shares)

    @property
    def idle(self) -> int:
        """The bytes of kept shares that no slot uses."""
        return sum(share.size for share in set(self._kept.values()) - self._in_use())

    @contextmanager
    def room_for(self, size: int) -> Iterator[None]:
        """Count `size` bytes against the budget while they arrive."""
        if size > _SMALL_BYTES:
            self._relieve_machine(size)
        excess = self.used + size - self.budget
        if excess > 0:
            if excess > self.idle:
                raise TooLarge(
                    f"{describe_bytes(size)} do not fit: this worker holds "
                    f"{describe_bytes(self.used - self.idle)} of {describe_bytes(self.budget)}; "
                    "add workers or raise CODED_ALS_MEMORY_BUDGET"
                )
            self._evict(excess)
        self._arriving += size
        try:
            yield
        finally:
            self._arriving -= size

    def make_room(self, size: int) -> None:
        """Let kept shares give way to `size` bytes that a kernel is about to work in."""
        if size > _SMALL_BYTES:
            self._evict(self.used + size - self.budget)

    def slot(self, slot_id: str) -> SlotState:
        """Return a slot, which is new if it was not there, and keep it from expiring."""
        slot = self._slots.get(slot_id) or self._slots.setdefault(slot_id, SlotState())
        slot.renewed = time.monotonic()
        return slot

    def put(self, slot_id: str, name: str, version: int, arrays: dict[str, Array]) -> None:
        held = self.slot(slot_id).shares.get(name)
        if not held or version >= held.version:  # a cancelled upload can still arrive late
            self.drop(slot_id, name)
            self.slot(slot_id).shares[name] = _Share(arrays, version)

    def keep(self, slot_id: str, name: str, dataset: str, key: str) -> None:
        """Let a slot's share outlive the slot, under this dataset and key."""
        share = self.slot(slot_id).shares.get(name)
        if not share:
            raise NotFound(f"slot {slot_id} lacks {name}; load it first")
        self._kept.pop((dataset, key), None)
        self._kept[dataset, key] = share
        self._datasets[dataset] = time.monotonic()

    def take_over(self, slot_id: str, name: str, dataset: str, key: str) -> None:
        """Give a slot the share that is kept under this dataset and key."""
        if (dataset, key) not in self._kept:
            raise NotFound(f"no share of {dataset} is kept as {key}; load it")
        self.slot(slot_id).shares[name] = self._kept[dataset, key]
        self.keep(slot_id, name, dataset, key)

    def arrays(self, slot_id: str, versions: Mapping[str, int]) -> dict[str, Array]:
        """Return the arrays of all these shares, which must be held in exactly these versions."""
        shares, arrays = self.slot(slot_id).shares, {}
        for name, version in versions.items():
            if name not in shares or shares[name].version != version:
                raise NotFound(f"slot {slot_id} lacks version {version} of {name}; load it first")
            arrays.update(shares[name].arrays)
        return arrays

    def take(self, slot_id: str, name: str, version: int) -> Array:
        """Remove a share of one array that is to be changed, so that nothing reads it meanwhile."""
        array = self.arrays(slot_id, {name: version}).get(name)
        if array is None:
            raise NotFound(f"{name} is not a sum of panels; start with panel 0")
        self.drop(slot_id, name)
        return array

    def drop(self, slot_id: str, name: str | None = None) -> None:
        """Take one share from a slot, or forget the whole slot."""
        if name is None:
            self._slots.pop(slot_id, None)
        elif slot_id in self._slots and name in self._slots[slot_id].shares:
            del self._slots[slot_id].shares[name]
            self._slots[slot_id].memo = {}  # it may refer to that share

    def drop_dataset(self, dataset: str) -> None:
        """Stop keeping a dataset's shares."""
        self._datasets.pop(dataset, None)
        self._kept = {name: share for name, share in self._kept.items() if name[0] != dataset}

    def renew(self, slots: Iterable[str], datasets: Iterable[str]) -> None:
        now = time.monotonic()
        for slot in self._slots.keys() & slots:
            self._slots[slot].renewed = now
        self._datasets |= dict.fromkeys(self._datasets.keys() & datasets, now)

    def expire(self, age: float) -> None:
        """Forget the slots and datasets that nobody has named for `age` seconds."""
        oldest = time.monotonic() - age
        self._slots = {name: slot for name, slot in self._slots.items() if slot.renewed > oldest}
        for dataset in [name for name, renewed in self._datasets.items() if renewed <= oldest]:
            self.drop_dataset(dataset)
        self._relieve_machine(0)

    def _in_use(self) -> set[_Share]:
        return {share for slot in self._slots.values() for share in slot.shares.values()}

    def _relieve_machine(self, arriving: int) -> None:
        """Evict idle kept shares if the machine would be short of memory with these bytes too."""
        if self._kept:
            memory = psutil.virtual_memory()
            self._evict(arriving + _FREE_FRACTION * memory.total - memory.available)

    def _evict(self, size: float) -> None:
        """Forget kept shares that no slot uses, until that many bytes are free or none is left."""
        in_use = self._in_use()
        for name in [name for name, share in self._kept.items() if share not in in_use]:
            if size <= 0:
                return
            size -= self._kept.pop(name).size
