"""The arrays that a worker holds, filed by seat. Used from the event loop only."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from coded_als.internal.arrays import Array
from coded_als.internal.errors import NotFound, TooLarge, describe_bytes

Share = dict[str, Array]


@dataclass
class _Seat:
    shares: dict[str, Share] = field(default_factory=dict)
    versions: dict[str, int] = field(default_factory=dict)
    renewed: float = field(default_factory=time.monotonic)


class ShareStore:
    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._seats: dict[str, _Seat] = {}
        self._arriving = 0

    def __len__(self) -> int:
        return sum(len(seat.shares) for seat in self._seats.values())

    @property
    def used(self) -> int:
        shares = (share for seat in self._seats.values() for share in seat.shares.values())
        return self._arriving + sum(array.nbytes for share in shares for array in share.values())

    @contextmanager
    def room_for(self, size: int) -> Iterator[None]:
        """Count `size` bytes against the budget while they arrive."""
        if self.used + size > self.budget:
            raise TooLarge(
                f"{describe_bytes(size)} do not fit: this worker holds {describe_bytes(self.used)} "
                f"of {describe_bytes(self.budget)}; add workers or raise CODED_ALS_MEMORY_BUDGET"
            )
        self._arriving += size
        try:
            yield
        finally:
            self._arriving -= size

    def put(self, seat: str, name: str, version: int, share: Share) -> None:
        held = self._seats.setdefault(seat, _Seat())
        if version >= held.versions.get(name, 0):  # a cancelled upload can still arrive late
            held.shares[name], held.versions[name] = share, version
        self.renew([seat])

    def arrays(self, seat: str, versions: Mapping[str, int]) -> Share:
        """Those of all these shares, which must be held in exactly these versions."""
        self.renew([seat])
        held, arrays = self._seats.get(seat, _Seat()), {}
        for name, version in versions.items():
            if name not in held.shares or held.versions[name] != version:
                raise NotFound(f"seat {seat} lacks version {version} of {name}; load it first")
            arrays.update(held.shares[name])
        return arrays

    def take(self, seat: str, name: str, version: int) -> Array:
        """Remove a share of one array that is to be changed, so that nothing reads it meanwhile."""
        array = self.arrays(seat, {name: version}).get(name)
        if array is None:
            raise NotFound(f"{name} is not a sum of panels; start with panel 0")
        self.drop(seat, name)
        return array

    def drop(self, seat: str, name: str | None = None) -> None:
        """Forget one share, or the whole seat."""
        if name is None:
            self._seats.pop(seat, None)
        elif seat in self._seats:
            self._seats[seat].shares.pop(name, None)
            self._seats[seat].versions.pop(name, None)

    def renew(self, seats: Iterable[str]) -> None:
        for seat in self._seats.keys() & seats:
            self._seats[seat].renewed = time.monotonic()

    def expire(self, age: float) -> None:
        oldest = time.monotonic() - age
        self._seats = {name: seat for name, seat in self._seats.items() if seat.renewed > oldest}
