"""Makes the lists of requests that arrive together in one batch, which costs less for each."""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from coded_als import api


@dataclass
class _Batch:
    users: list[str] = field(default_factory=list)
    lists: list[api.Recommendations] = field(default_factory=list)


_open: dict[Hashable, _Batch] = {}


async def in_batch(
    key: Hashable, user: str, recommend: Callable[[list[str]], list[api.Recommendations]]
) -> api.Recommendations:
    """Return the user's list. All calls with one key must have a `recommend` that does the same.

    A request waits only for one turn of the event loop, so an idle server answers at once.
    """
    batch = _open.setdefault(key, _Batch())
    place = len(batch.users)
    batch.users.append(user)
    try:
        await asyncio.sleep(0)
    finally:
        if _open.get(key) is batch:
            del _open[key]
    batch.lists = batch.lists or recommend(batch.users)
    return batch.lists[place]
