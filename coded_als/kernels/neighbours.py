"""Each item's nearest neighbours, by how often they occur in the same or in nearby groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from coded_als.base.arrays import Array, balanced_slices
from coded_als.kernels.block import frozen
from coded_als.kernels.compiled import call, compiled
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.top import Ranked
from coded_als.kernels.top_products import LAST_PLACE, push

# The groups are indexed by item, for a range of items at a time. Each range takes a pass over all.
_LEAST_INDEXED, _MOST_RANGES = 1 << 23, 8
_PANEL_ADDITIONS = 1 << 24  # a task can be stopped between two panels
# The arrays that describe the groups, in the order and the types in which the loops take them.
_TYPES = {
    "starts": np.int32,
    "items": np.int32,
    "is_first": np.uint8,
    "lag_weights": np.float64,
    "scales": np.float64,
}


@dataclass(frozen=True)
class Cooccurrence:
    """Groups of items, such as users' histories or baskets, and how pairs of items are counted.

    Each time item i is in group g, and item j in group g + lag of the same user, the pair (i, j)
    gains that lag's weight over the root of g's size, since a large group says less of each pair.
    Its sum is then multiplied by scales[j].
    """

    # Where each group's items begin, and at last their number. It may be empty if each group has
    # one item, which nearly halves what a worker is sent.
    starts: Array
    items: Array
    is_first: Array  # whether each group is its user's first
    lag_weights: Array  # an odd number of them, with the lag 0 in the middle
    scales: Array
    n: int  # how many neighbours an item keeps

    @cached_property
    def arrays(self) -> dict[str, Array]:
        return {
            name: frozen(np.asarray(getattr(self, name), kind)) for name, kind in _TYPES.items()
        }

    def packed(self) -> dict[str, Array]:
        """Return the arrays in as few bytes as hold them, since every worker is sent them all."""
        kind = np.uint16 if len(self.scales) <= 1 << 16 else np.int32
        items, is_first = self.items.astype(kind, copy=False), np.packbits(self.is_first)
        return self.arrays | {"items": items, "is_first": is_first}

    @classmethod
    def unpacked(cls, arrays: Mapping[str, Array], n: int) -> Self:
        starts, items, bits, lag_weights, scales = (arrays[name] for name in _TYPES)
        count = starts.size - 1 if starts.size else items.size
        is_first = np.unpackbits(bits.astype(np.uint8, copy=False))[:count]
        items = items.astype(np.int32) if items.dtype == np.uint16 else items
        return cls(starts, items, is_first, lag_weights, scales, n)

    def is_sound(self) -> bool:
        """Return whether the arrays agree. The loops do not check their indices."""
        items = self.items
        starts = self.starts if self.starts.size else np.array([0, items.size], np.int32)
        groups = self.starts.size - 1 if self.starts.size else items.size
        return bool(
            all(getattr(self, name).ndim == 1 for name in _TYPES)
            and self.starts.dtype == items.dtype == np.int32
            and (groups, len(self.lag_weights) % 2) == (len(self.is_first), 1)
            and (starts[0], starts[-1]) == (0, len(items))
            and (starts[1:] >= starts[:-1]).all()
            and 0 <= items.min(initial=0) <= items.max(initial=0) < len(self.scales)
        )

    @cached_property
    def work(self) -> Array:
        """Two rows: how often each item occurs, and about how many additions its row takes."""
        found = np.zeros((2, len(self.scales)), np.int64)
        call(_count, self.arrays["starts"], self.arrays["items"], found)
        # Fetching a group from memory costs about as much as thirty additions.
        found[1] = found[1] * np.count_nonzero(self.lag_weights) + 30 * found[0]
        return found


def nearest(groups: Cooccurrence, items: Array, runner: PanelRunner) -> Ranked:
    """Return the neighbours of these distinct items, with a score of 0 in empty places.

    An item is not its own neighbour.
    """
    items, keys = items.astype(np.int64), np.full((len(items), groups.n), -1, np.int64)
    starts = np.append(0, groups.work[0, items].cumsum())
    ranges = balanced_slices(starts, min(1 + starts[-1] // _LEAST_INDEXED, _MOST_RANGES))
    for some in runner.until_stopped(ranges):
        _fill(groups, items[some], keys[some], runner)
    keys = np.sort(keys)[:, ::-1].clip(min=LAST_PLACE)
    found = (LAST_PLACE - (keys & LAST_PLACE)).astype(np.int32)
    return Ranked(found, (keys >> 32).astype(np.int32).view(np.float32))


def _fill(groups: Cooccurrence, items: Array, keys: Array, runner: PanelRunner) -> None:
    """Make each row of `keys` a heap of an item's best neighbours, as `top_products` keeps them."""
    arrays, width = list(groups.arrays.values()), len(groups.scales)
    firsts, work = (np.append(0, each[items].cumsum()) for each in groups.work)
    ends, index = np.full(width, -1), np.empty(firsts[-1], np.int32)
    ends[items] = firsts[:-1]
    call(_index, *arrays[:2], ends, index)

    def add_up(parts: Iterator[slice]) -> None:
        buffers = np.zeros(width), np.empty(width + 1, np.int32)
        for some in parts:
            own = items[some], firsts[some.start : some.stop + 1]
            call(_best_keys, *arrays, *own, index, *buffers, keys[some])

    runner.spread(add_up, balanced_slices(work, 1 + work[-1] // _PANEL_ADDITIONS), evenly=False)


@compiled
def _start(starts: Array, group: int) -> int:
    return np.int64(starts[group]) if len(starts) else np.int64(group)  # type: ignore[return-value]


@compiled
def _count(starts: Array, items: Array, found: Array) -> None:
    for group in range(len(starts) - 1 if len(starts) else len(items)):
        first, end = _start(starts, group), _start(starts, group + 1)
        for cell in range(first, end):
            found[0, items[cell]] += 1
            found[1, items[cell]] += end - first


@compiled
def _index(starts: Array, items: Array, ends: Array, index: Array) -> None:
    """Lists each item's groups, from its place in `ends` on. An item with -1 there is left out."""
    for group in range(len(starts) - 1 if len(starts) else len(items)):
        for cell in range(_start(starts, group), _start(starts, group + 1)):
            if ends[items[cell]] >= 0:
                index[ends[items[cell]]] = group
                ends[items[cell]] += 1


@compiled
def _best_keys(
    starts: Array,
    items: Array,
    is_first: Array,
    lag_weights: Array,
    scales: Array,
    wanted: Array,
    firsts: Array,
    index: Array,
    sums: Array,
    met: Array,
    keys: Array,
) -> None:
    most = len(lag_weights) // 2
    for row in range(len(wanted)):
        count = 0
        for group in index[firsts[row] : firsts[row + 1]]:
            low, high = np.int64(group), np.int64(group)
            while low > max(0, group - most) and not is_first[low]:
                low -= 1
            while high < min(len(is_first) - 1, group + most) and not is_first[high + 1]:
                high += 1
            root = np.sqrt(_start(starts, group + 1) - _start(starts, group))
            for other in range(low, high + 1):
                weight = lag_weights[most + other - group] / root
                if not weight > 0:
                    continue
                first, end = _start(starts, other), _start(starts, other + 1)
                for cell in range(np.uint32(first), np.uint32(end)):
                    # It stays in `met` only if it is new, which spares a branch.
                    met[np.uint32(count)] = item = np.uint32(items[cell])
                    count += sums[item] == 0
                    sums[item] += weight
        for item in met[:count]:
            if item != wanted[row]:
                bits = np.int64(np.float32(sums[item] * scales[item]).view(np.int32))
                push(keys[row], bits << 32 | LAST_PLACE - item)
            sums[item] = 0
