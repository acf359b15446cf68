"""Shares out a limited resource, such as the master's memory, among the work that needs it."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Self

from coded_als.base.errors import TooLarge, Unavailable, describe_bytes
from coded_als.base.resources import return_freed_memory

SLIGHT_BYTES = 48 << 20  # a request this small fits in the master's reserve, so needs no claim
WAIT_SECONDS = 20  # how long a request waits for memory before it is refused


@dataclass(eq=False)
class Claim:
    """A reservation of part of an account. It waits in line, is then held, and is then closed."""

    account: "Account" = field(repr=False)
    size: float
    owner: str  # in words for the user, such as a job's id
    is_held: bool = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.account.close(self)


class Account:
    """A limited resource that work claims in turn, evicting cached things. Any thread may call.

    A claim may pass an earlier one that waits, as long as it is not what keeps that one waiting.
    So small work does not queue behind large work, and large work is never starved.
    """

    def __init__(self, room: float, whose: str = "the master") -> None:
        self.room, self._whose = room, whose
        self._claims: list[Claim] = []  # in the order of their arrival
        self._cached: dict[Hashable, tuple[float, Callable[[], None]]] = {}  # least recent first
        self._changed = threading.Condition()
        self._slight = threading.Lock()

    @property
    def held(self) -> float:
        with self._changed:
            return sum(claim.size for claim in self._claims if claim.is_held)

    @property
    def cached(self) -> float:
        with self._changed:
            return sum(size for size, _ in self._cached.values())

    def open(self, size: float, owner: str) -> Claim:
        """Return a claim that waits in line. One larger than the room is let in alone."""
        self.join(claim := Claim(self, size, owner))
        return claim

    def claimed(self, size: float, owner: str, seconds: float) -> Claim:
        """Wait for this much memory and hold it. Raise if it cannot fit, or `seconds` pass."""
        if size > self.room:
            raise TooLarge(
                f"{owner} takes {describe_bytes(size)}, and {self._whose} has room for "
                f"{describe_bytes(self.room)}; give it more memory, and raise "
                "CODED_ALS_MEMORY_BUDGET if that is set"
            )
        if not self.take(claim := self.open(size, owner), seconds):
            self.close(claim)
            raise Unavailable(
                f"other work holds the {describe_bytes(size)} that {owner} takes; try again later, "
                f"or give {self._whose} more memory"
            )
        return claim

    @contextmanager
    def for_request(self, size: float, owner: str) -> Iterator[None]:
        """Run a block with this much memory, or all the room if that is less.

        One slight request at a time needs no claim, so that a job cannot keep them all waiting.
        """
        with ExitStack() as held:
            if size <= SLIGHT_BYTES and self._slight.acquire(blocking=False):
                held.callback(self._slight.release)
            else:
                held.enter_context(self.claimed(min(size, self.room), owner, WAIT_SECONDS))
            if size > self.room / 20:
                return_freed_memory()
                held.callback(return_freed_memory)
            yield

    def join(self, claim: Claim) -> None:
        with self._changed:
            if claim not in self._claims:
                self._claims.append(claim)

    def close(self, claim: Claim) -> None:
        with self._changed:
            claim.is_held = False
            self._claims = [other for other in self._claims if other is not claim]
            self._changed.notify_all()

    def obstacle(self, claim: Claim) -> Claim | None:
        """Return the other claim that most keeps this one waiting, or None if its turn has come."""
        with self._changed:
            if not claim.size:
                return None
            holders = [other for other in self._claims if other.is_held and other is not claim]
            after = sum(other.size for other in holders) + claim.size
            if holders and after > self.room:
                return max(holders, key=lambda other: other.size)
            # Give way to an earlier claim that waits, if this one would take the room that it needs
            # and the claims before it would not.
            older = 0.0
            for other in self._claims[: self._claims.index(claim)]:
                if other.is_held:
                    older += other.size
                elif (
                    not older or older + other.size <= self.room
                ) and after + other.size > self.room:
                    return other
            return None

    def take(self, claim: Claim, seconds: float = 0) -> bool:
        """Hold the claim if its turn comes within this time, and return whether it has."""
        with self._changed:
            if self._changed.wait_for(lambda: not self.obstacle(claim), seconds):
                claim.is_held = True
                self._evict()
                self._changed.notify_all()
            return claim.is_held

    def grow(self, claim: Claim, size: float, *, force: bool = False) -> bool:
        """Raise a held claim to this size if the room is free, and return whether it was."""
        with self._changed:
            if not force and self.held - claim.size + size > self.room:
                return False
            claim.size = max(claim.size, size)
            self._evict()
            return True

    def cache(self, key: Hashable, size: float, drop: Callable[[], None]) -> None:
        """Count a cached object's size. `drop` is called to evict it when its room is needed."""
        with self._changed:
            self._cached.pop(key, None)
            self._cached[key] = size, drop
            self._evict(spared=key)

    def touch(self, key: Hashable) -> None:
        """Mark something cached as just used, so that it is evicted last."""
        with self._changed:
            if key in self._cached:
                self._cached[key] = self._cached.pop(key)

    def evict(self, key: Hashable) -> None:
        with self._changed:
            if key in self._cached:
                self._cached.pop(key)[1]()

    def trim(self, most: int, among: Iterable[Hashable]) -> None:
        """Evict all of these cached things but the `most` that were used last."""
        with self._changed:
            keys = set(among)
            for key in [key for key in self._cached if key in keys][:-most]:
                self.evict(key)

    def _evict(self, spared: Hashable = None) -> None:
        for key in list(self._cached):
            if key != spared and self.held + self.cached > self.room:
                self.evict(key)
