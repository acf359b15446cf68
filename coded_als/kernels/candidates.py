"""The loops of a learnt model: from a batch of histories to candidates and their features.

A batch's events are flat arrays, and `starts` says where each history's begin. An array of
candidates has a row for each history, with -1 in its empty places.
"""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.compiled import compiled
from coded_als.kernels.top_products import LAST_PLACE, push

FREE, BARRED = -1, -2  # what `places` has for an item that is not a candidate


@compiled
def describe_events(
    starts: Array, items: Array, times: Array, gap: float, is_met: Array, found: Array
) -> None:
    """Finds how many baskets came after each event, and whether it is its item's latest."""
    for history in range(len(starts) - 1):
        age, last = 0, starts[history + 1] - 1
        for event in range(last, starts[history] - 1, -1):
            if event < last and times[event + 1] - times[event] > gap:
                age += 1
            found[0, event], found[1, event] = age, not is_met[items[event]]
            is_met[items[event]] = True
        for event in range(starts[history], last + 1):
            is_met[items[event]] = False


@compiled
def add_vectors(starts: Array, items: Array, weights: Array, vectors: Array, sums: Array) -> None:
    """Adds up the vectors of each history's items, once for each row of `weights`."""
    for history in range(len(starts) - 1):
        for event in range(starts[history], starts[history + 1]):
            vector = vectors[items[event]]
            for row in range(len(weights)):
                weight = weights[row, event]
                if weight != 0:
                    total = sums[history, row]
                    for k in range(len(total)):
                        total[k] += weight * vector[k]


@compiled
def dot_candidates(
    candidates: Array, vectors: Array, users: Array, bounds: Array, found: Array
) -> None:
    """Multiplies each candidate's vector with each of its history's vectors.

    The first of those is multiplied in parts, which end at `bounds`, and gives a running sum.
    """
    parts = len(bounds) - 1
    for history in range(len(candidates)):
        for place in range(candidates.shape[1]):
            vector, total = vectors[candidates[history, place]], np.float32(0)
            for part in range(parts):
                left = vector[bounds[part] : bounds[part + 1]]
                right = users[history, 0, bounds[part] : bounds[part + 1]]
                for k in range(len(left)):
                    total += left[k] * right[k]
                found[part, history, place] = total
            for row in range(1, users.shape[1]):
                user, total = users[history, row], np.float32(0)
                for k in range(len(user)):
                    total += vector[k] * user[k]
                found[parts + row - 1, history, place] = total


@compiled
def add_neighbours(
    starts: Array, items: Array, weights: Array, neighbours: Array, likeness: Array, sums: Array
) -> None:
    """Adds each event's weight times its item's likeness to each neighbour, for each row."""
    for history in range(len(starts) - 1):
        for row in range(len(weights)):
            total = sums[row, history]
            for event in range(starts[history], starts[history + 1]):
                weight = weights[row, event]
                if weight != 0:
                    others, alike = neighbours[items[event]], likeness[items[event]]
                    for k in range(len(others)):
                        total[np.uint32(others[k])] += weight * alike[k]


@compiled
def read_neighbours(
    candidates: Array,
    neighbours: Array,
    likeness: Array,
    weights: Array,
    scores: Array,
    reach: int,
    found: Array,
) -> None:
    """Looks at the history from each candidate's own `reach` nearest neighbours.

    Finds the sum and the greatest of their likeness times `weights`, and its sum times `scores`.
    """
    for history in range(len(candidates)):
        own, near = weights[history], scores[history]
        for place in range(candidates.shape[1]):
            item = max(0, candidates[history, place])
            total = most = further = np.float32(0)
            for k in range(min(reach, neighbours.shape[1])):
                other, alike = np.uint32(neighbours[item, k]), likeness[item, k]
                part = alike * own[other]
                total, most = total + part, max(most, part)
                further += alike * near[other]
            found[0, history, place], found[1, history, place] = total, most
            found[2, history, place] = further


@compiled
def read_sums(candidates: Array, sums: Array, found: Array) -> None:
    """Finds the candidates' sums over the greatest of all items' sums, for each row of `sums`.

    The last row of `found` gets that greatest sum of the first row.
    """
    for row in range(len(sums)):
        for history in range(len(candidates)):
            # Floats above 0 compare as their bits do, and a maximum of integers vectorises.
            own, most = sums[row, history], np.float32(1e-12).view(np.int32)
            for bits in own.view(np.int32):
                most = max(most, bits)
            best = np.int32(most).view(np.float32)
            for place in range(candidates.shape[1]):
                found[row, history, place] = own[candidates[history, place]] / best
            if not row:
                found[-1, history] = best


@compiled
def describe_own(
    starts: Array, items: Array, places: Array, weights: Array, marks: Array, found: Array
) -> None:
    """Describes each candidate by the history's events of that item.

    `found` gets their sums for each row of `weights`, and then for each row of `marks` the first
    event's mark and the last one's. It must start as zeros, and the first weights be above 0.
    """
    sums = len(weights)
    for history in range(len(starts) - 1):
        for event in range(starts[history], starts[history + 1]):
            place = places[history, items[event]]
            if place < 0:
                continue
            for row in range(len(marks)):
                if found[0, history, place] == 0:
                    found[sums + 2 * row, history, place] = marks[row, event]
                found[sums + 2 * row + 1, history, place] = marks[row, event]
            for row in range(sums):
                found[row, history, place] += weights[row, event]


@compiled
def scale_features(features: Array, settings: Array, inputs: Array) -> None:
    """Applies a `Scaler`, whose fields are the rows of `settings`, to features × candidates.

    A float's bits, read as an integer, follow its logarithm closely enough, and far faster.
    """
    for row in range(len(features)):
        size, mean, deviation, low, high = settings[:, row]
        shrink, stretch, own = np.float32(1) / size, np.float32(1) / deviation, features[row]
        for place in range(len(own)):
            bits = np.float32(abs(own[place]) * shrink + np.float32(1)).view(np.int32)
            size_of = np.float32(bits - np.int32(0x3F800000)) * np.float32(2**-23)
            value = ((size_of if own[place] > 0 else -size_of) - mean) * stretch
            inputs[row, place] = low if value < low else high if value > high else value


@compiled
def add_candidates(scores: Array, n: int, places: Array, counts: Array, candidates: Array) -> None:
    """Adds, for each history, the n free items with the highest scores above 0.

    `scores` may have one row, which then serves all. `places` has each item's place among the
    history's candidates, or FREE or BARRED.
    """
    for history in range(len(candidates)):
        row, own = scores[history % len(scores)], places[history]
        heap = np.full(min(n, candidates.shape[1] - counts[history]), -1, np.int64)
        least = np.float32(0)
        for item in range(len(row) if len(heap) else 0):
            if row[item] > least and own[item] == FREE:
                push(heap, np.int64(np.float32(row[item]).view(np.int32)) << 32 | LAST_PLACE - item)
                least = np.int32(max(heap[0], 0) >> 32).view(np.float32)
        for key in heap:
            if key >= 0:
                item = LAST_PLACE - (key & LAST_PLACE)
                own[item], candidates[history, counts[history]] = counts[history], item
                counts[history] += 1
