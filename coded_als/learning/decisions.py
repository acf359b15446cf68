"""Puts a dataset's events in order of time, and finds out what kind of log they are."""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.scratch import Scratch
from coded_als.data.events import Events
from coded_als.kernels.compiled import call
from coded_als.kernels.timelines import sort_by_time
from coded_als.recommenders.learnt.timelines import Timelines
from coded_als.recommenders.learnt.traits import Traits

# Each is the share of the events from which on a trait is taken to hold.
_LATER_MOMENTS = 0.02  # that are later than their user's event before
_SHARED_BASKETS = 0.3  # that join another event's basket
_REPEATS = 0.05  # that repeat an item from an earlier basket of the user's
_MOST_EVENTS = 2**31 - 1  # the neighbours' loops count them in 32 bits
_BASKET_SECONDS = 0.01  # a batch of live events without times arrives within this
# As shares of the log's time: the least that a thousandth of the events takes if it is a pause,
# and what it then counts as.
_PAUSE, _SHORTENED_PAUSE = 0.05, 0.01


def timelines_and_traits(
    events: Events,
    scratch: Scratch,
    *,
    is_order_only: bool,
    repeats: bool | None,
    has_attributes: bool,
) -> tuple[Timelines, Array, Traits]:
    """Return the events that count in order, the time of each of `events`, and their traits.

    The time is NaN for a refund, and for what that cancels. Events without an order get
    random times, by which folds can split them all the same.
    """
    if len(events) > _MOST_EVENTS:
        raise Problem(f"learn takes at most {_MOST_EVENTS:,} events; keep only the newer ones")
    has_order = events.times is not None
    timelines, times = _in_order(events, scratch, has_order, is_order_only)
    count = len(timelines.items)
    if not count:
        raise Problem("every value is below 0, so no user took anything; learn needs some who did")
    baskets = np.count_nonzero(timelines.opens_basket)
    has_baskets = (
        has_order or events.baskets is not None
    ) and count - baskets >= _SHARED_BASKETS * count
    if repeats is None:
        repeats = bool(events.rule) and timelines.repeats()[1].sum() >= _REPEATS * count
    if has_order and _later_moments(timelines) < _LATER_MOMENTS * count:
        has_order, has_baskets = False, False  # each user's events are one basket
        timelines, times = _in_order(Events(events.cells, None, events.rule), scratch, False, False)
    has_clock = has_order and not is_order_only
    traits = Traits(
        has_order=has_order,
        has_clock=has_clock,
        has_baskets=bool(has_baskets),
        has_values=bool(timelines.values.min() < timelines.values.max()),
        has_attributes=has_attributes,
        repeats=bool(repeats),
        basket_gap=_BASKET_SECONDS if has_baskets and has_clock else 0,
        span=0,
        now=float(timelines.times.max()),
        skipped=_skipped(timelines) if has_clock else (),
    )
    # The span leaves out the first and the last few events, whose dates may be wrong.
    first, last = traits.clock(timelines.times_at(np.array([0.01, 0.999])))
    return timelines, times, traits.model_copy(update={"span": float(last - first) or 1.0})


def _skipped(timelines: Timelines) -> tuple[tuple[float, float], ...]:
    """Find long pauses, such as that between an old export and the first live event.

    If such a pause counted in full, the few events after it would be all that is recent.
    """
    ends = timelines.times.min(), timelines.times.max()
    edges = np.unique(np.append(timelines.times_at(np.linspace(0, 1, 1001)), ends))
    if len(lengths := np.diff(edges)) < 2:
        return ()
    usual = np.quantile(lengths, 0.5, method="lower")
    rest = np.sort(lengths)[: -1 - len(lengths) // 100].sum()  # without the longest hundredth
    pauses = np.flatnonzero(lengths > max(_PAUSE * rest, 10 * usual))
    cuts = np.zeros(len(edges))
    cuts[pauses + 1] = lengths[pauses] - max(_SHORTENED_PAUSE * rest, usual)
    places = np.union1d(pauses, pauses + 1)
    return tuple(zip(edges[places].tolist(), cuts.cumsum()[places].tolist(), strict=True))


def _in_order(
    events: Events, scratch: Scratch, has_order: bool, is_order_only: bool
) -> tuple[Timelines, Array]:
    cells, random = events.cells, np.random.default_rng(0)
    oldest = np.nan_to_num(np.fmin.reduce(events.times)) - 1 if events.times is not None else 0
    kinds = np.int32, np.float32, float, bool, float
    items, values, times, opens, all_times = (scratch.empty(len(events), kind) for kind in kinds)
    ends = [np.zeros(1, int)]
    for span, starts, firsts in events.pairs():
        own, baskets = cells.data[span], None if events.baskets is None else events.baskets[span]
        if events.times is not None and has_order:
            when = events.times[span].astype(float)
            when[np.isnan(when)] = oldest
        else:
            when = random.random(len(own))
        if (is_order_only or not has_order) and baskets is not None:
            when = _first_in_basket(when, baskets)
        is_counted = _counting(own, firsts)
        all_times[span], order = when, np.flatnonzero(is_counted)
        all_times[span][~is_counted] = np.nan
        bounds = order.searchsorted(starts)
        call(sort_by_time, bounds, when, np.empty_like(order), order)
        kept = slice(ends[-1][-1], ends[-1][-1] + len(order))
        items[kept], values[kept], times[kept] = (
            a.take(order) for a in (cells.indices[span], own, when)
        )
        is_new = np.ones(len(order) + 1, bool)
        np.not_equal(times[kept][1:], times[kept][:-1], out=is_new[1:-1])
        if baskets is not None:
            baskets = baskets.take(order)
            is_new[1:-1] &= (baskets[1:] != baskets[:-1]) | (baskets[1:] < 0)
        is_new[bounds] = True
        opens[kept] = is_new[:-1]
        ends.append(kept.start + bounds[1:])
    items, values, times, opens = (each[: ends[-1][-1]] for each in (items, values, times, opens))
    timelines = Timelines(
        np.concatenate(ends), items, values, times, opens, cells.shape[1], scratch
    )
    return timelines, all_times


def _later_moments(timelines: Timelines) -> int:
    count = 0
    for users, events in timelines.spans():
        is_later = np.diff(timelines.times[events], prepend=np.inf, append=-np.inf) > 0
        is_later[timelines.starts[users] - events.start] = False
        count += int(np.count_nonzero(is_later))
    return count


def _counting(values: Array, firsts: Array) -> Array:
    """Return which events count: no refund, and none of a pair that its refunds cancel."""
    if not (is_refund := values < 0).any():
        return ~is_refund
    is_cancelled = (np.add.reduceat(values, firsts) <= 0) & np.logical_or.reduceat(
        is_refund, firsts
    )
    return np.asarray(~is_refund & ~is_cancelled.repeat(np.diff(firsts, append=len(values))))


def _first_in_basket(times: Array, baskets: Array) -> Array:
    """Return the times with each basket's events at the time of its first."""
    numbers, places = np.unique(baskets, return_inverse=True)
    firsts = np.full(len(numbers), np.inf)
    np.minimum.at(firsts, places, times)
    return np.where(baskets < 0, times, firsts[places])
