"""Passes over all users' events, in which each user's lie together. `starts` says where."""

from coded_als.base.arrays import Array
from coded_als.kernels.compiled import compiled


@compiled
def sort_by_time(starts: Array, times: Array, spare: Array, order: Array) -> None:
    """Sorts each user's range of `order`, which has positions in `times`, by stable merges."""
    for user in range(len(starts) - 1):
        first, end, width = starts[user], starts[user + 1], 1
        while width < end - first:
            for low in range(first, end - width, 2 * width):
                middle, high = low + width, min(end, low + 2 * width)
                if times[order[middle - 1]] <= times[order[middle]]:
                    continue
                for place in range(low, middle):
                    spare[place] = order[place]
                left, right = low, middle
                while left < middle and right < high:
                    is_right = times[order[right]] < times[spare[left]]
                    order[left + right - middle] = order[right] if is_right else spare[left]
                    left, right = left + (not is_right), right + is_right
                for place in range(left, middle):
                    order[place + high - middle] = spare[place]
            width *= 2


@compiled
def count_repeats(starts: Array, items: Array, opens_basket: Array, found: Array) -> None:
    """Adds, for each item, its users who took it in several baskets, and those repeats.

    The last two rows of `found` are scratch: where each item was last met, and last repeated.
    """
    for user in range(len(starts) - 1):
        first = basket = starts[user]
        for event in range(first, starts[user + 1]):
            item, basket = items[event], event if opens_basket[event] else basket
            if first < found[2, item] <= basket:
                found[0, item] += found[3, item] <= first
                found[1, item] += 1
                found[3, item] = event + 1
            found[2, item] = event + 1


@compiled
def mark_newest_items(starts: Array, items: Array, most: int, met: Array, marks: Array) -> None:
    """Marks the latest event of each of a user's `most` newest items."""
    for user in range(len(starts) - 1):
        count = 0
        for event in range(starts[user + 1] - 1, starts[user] - 1, -1):
            marks[event] = count < most and met[items[event]] != user
            met[items[event]] = user
            count += marks[event]
