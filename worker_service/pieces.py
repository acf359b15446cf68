"""The pieces of factors that one seat holds, for its own tasks and for its peers."""

import asyncio

from coded_als.base.arrays import Array


class PieceStore:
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
        """Return a piece once it is there. A peer may ask before the master has sent it."""
        while digest not in self._arrays:
            await self._arrival.wait()
        return self._arrays[digest][0]

    def forget_unused(self, half_step: int) -> None:
        """Forget the pieces that neither this half-step nor the one before has used."""
        self._arrays = {key: held for key, held in self._arrays.items() if held[1] >= half_step - 1}
