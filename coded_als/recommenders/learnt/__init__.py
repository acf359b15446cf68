"""The kind of model that `learn` makes: signals offer candidates, and a ranker orders them.

    signals/    one module for each source of candidates and features
    histories   a batch of histories, as the signals read them
    timelines   all users' events, from which the signals are made
    ranker      scores a candidate by its features
    traits      what was found out about the data

`coded_als.learning` trains it. This folder loads Numba, so it is imported only for such a model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import CodedALSError
from coded_als.catalog.attributes import Attributes
from coded_als.kernels.candidates import BARRED, FREE, add_candidates
from coded_als.kernels.compiled import call
from coded_als.recommenders.learnt.histories import MOST_EVENTS, Histories, spans
from coded_als.recommenders.learnt.ranker import Ranker
from coded_als.recommenders.learnt.signals import SIGNALS, SignalArrays
from coded_als.recommenders.learnt.signals.base import Candidates, Signal
from coded_als.recommenders.learnt.signals.factors import Factors
from coded_als.recommenders.learnt.signals.follows import Follows
from coded_als.recommenders.learnt.traits import Traits
from coded_als.recommenders.recommender import (
    Contributions,
    History,
    Recommender,
    Scores,
    Shared,
    UserRows,
)

BATCH_CELLS = 1 << 21  # histories × items; each signal holds a few arrays of this size
_MOST_BATCH = 128  # more histories' features would not stay in the processor's cache
_MOST_GIVEN = 128  # pairs that one reading of a history scores
_EVENT_ARRAYS = "event_items", "event_values", "event_times"


class Described(NamedTuple):
    """A batch's candidates with their features."""

    candidates: Candidates
    features: Array  # features × histories × candidates
    owners: list[str]  # the name of each feature's signal
    signals: dict[str, Signal]


@dataclass(frozen=True, kw_only=True, eq=False)
class Learnt(SignalArrays, Recommender):
    kind = "learnt"

    traits_json: Shared
    # As `Ranker.packed` gives them. Carts have their own ranker, if there were baskets.
    ranker_weights: Shared
    cart_ranker_weights: Shared | None = None

    def __post_init__(self) -> None:
        # Numba compiles a loop anew for read-only arrays, which those of a served model are.
        for name, array in self.per("item").items():
            if array.flags.writeable and name != "item_ids":
                vars(self)[name] = view = array.view()
                view.flags.writeable = False

    def score(self, users: Array, barred: Array, include_seen: bool = True) -> Scores:
        scores = np.empty((len(users), len(self.item_ids)), np.float32)
        for some in panels(len(users), 1, self.batch_size):
            places = self.free_places(some.stop - some.start, barred)
            for row, user in enumerate(() if include_seen else users[some].tolist()):
                places[row, self.history_items[self.entries(user)]] = BARRED
            found = self.describe(self._histories(users[some]), places)
            items, own = found.candidates.items, self._rank(found)
            # Lists that are longer than the candidates go on by the factors, below all of those.
            rest = scores[some]
            factors = found.signals[Factors.name]
            assert isinstance(factors, Factors)
            np.divide(factors.scores, factors.highest, out=rest)
            rest += own.min(axis=1, keepdims=True) - 2
            rows, columns = np.nonzero(items >= 0)
            rest[rows, items[rows, columns]] = own[rows, columns]
        return Scores(scores, are_logarithms=True)

    def describe(
        self, histories: Histories, places: Array, given: Array | None = None
    ) -> Described:
        """Return the histories' candidates and features. Training uses this too.

        `places` is what `free_places` gives. Any `given` items are the only candidates.
        """
        signals = {each.name: each(self, histories) for each in self._signals}
        if (items := given) is None:
            offers = [offer for signal in signals.values() for offer in signal.offers()]
            size = min(histories.width, sum(n for _, n in offers))
            items, counts = np.full((len(histories), size), -1), np.zeros(len(histories), int)
            for scores, n in [*offers, (self.popular_now[None], size)]:
                call(add_candidates, scores, n, places, counts, items)
        else:
            np.put_along_axis(places, items, np.arange(items.shape[1]), axis=1)
        candidates = Candidates(items, places)
        stacks = [
            (name, each if each.ndim == 3 else each[None])
            for name, signal in signals.items()
            for each in signal.features(candidates)
        ]
        owners = [name for name, stack in stacks for _ in range(len(stack))]
        features, end = np.empty((len(owners), *items.shape), np.float32), 0
        for _, stack in stacks:
            features[end : (end := end + len(stack))] = stack
        return Described(candidates, features, owners, signals)

    def describe_one(self, history: History, item: int) -> Described:
        places = self.free_places(1, np.zeros(0, int))
        return self.describe(self._one_history(history), places, np.array([[item]]))

    def free_places(self, histories: int, barred: Array) -> Array:
        """Return histories × items, saying which items may become candidates."""
        places = np.full((histories, len(self.item_ids)), FREE, np.int16)
        places[:, barred] = BARRED
        return places

    def fold_in(self, history: History) -> UserRows | None:
        items, values, times = taken(history, self.traits)
        if not len(items):
            return None
        vector = self.item_inputs[np.unique(items), : self.user_factors.shape[1]].sum(axis=0)
        events = {"event_items": items, "event_values": values, "event_times": times}
        return events | {"user_factors": vector}

    def score_pairs(self, users: Array, items: Array) -> Array:
        # Each history is read once for many of its pairs.
        pairs, places = np.unique(
            users.astype(int) * len(self.item_ids) + items, return_inverse=True
        )
        owners, items = np.divmod(pairs, len(self.item_ids))
        turns = np.arange(len(pairs)) - owners.searchsorted(owners)
        firsts = np.append(np.flatnonzero(turns % _MOST_GIVEN == 0), len(pairs))
        scores, nothing = np.empty(len(pairs)), np.zeros(0, int)
        for some in panels(len(firsts) - 1, 1, self.batch_size):
            starts, ends = firsts[some], firsts[1:][some]
            # A short row repeats its last pair, of which the last copy gets the right features.
            own = np.minimum(starts[:, None] + np.arange((ends - starts).max()), ends[:, None] - 1)
            free = self.free_places(len(own), nothing)
            scores[own] = self._rank(
                self.describe(self._histories(owners[starts]), free, items[own])
            )
        return np.asarray(scores[places])

    def score_next(self, item: int) -> Scores:
        if not self.traits.has_order:
            raise CodedALSError("this model does not know what follows what: its data had no order")
        follows = Follows(self, self._one_history(History(np.array([item]), np.ones(1))))
        return Scores(np.where(follows.scores[0] > 0, follows.scores[0], -np.inf))

    def explain(self, history: History, item: int) -> Contributions:
        def title(row: int) -> str:
            [name] = self.titles(np.array([row])) or [None]
            return name or f"the item {self.item_ids[row]}"

        found = self.describe_one(history, item)
        baseline, parts = self.ranker.parts(self.ranker.scaler(found.features[:, 0])[:, 0])
        signals = [
            (name, float(parts[np.equal(found.owners, name)].sum()), signal.words(item, title))
            for name, signal in found.signals.items()
        ]
        return Contributions(baseline + float(parts.sum()), baseline, np.zeros(0), signals)

    def for_carts(self) -> Self:
        if self.cart_ranker_weights is None:
            return self
        return self._copy(ranker=self._cart_ranker)

    @property
    def description(self) -> str:
        return f"learnt from {len(self._signals)} signals"

    @property
    def repeats(self) -> bool:
        return self.traits.repeats

    @property
    def score_type(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    @property
    def user_vectors(self) -> Array:
        return self.user_factors

    @property
    def item_vectors(self) -> Array:
        return self.item_factors

    @property
    def popularity(self) -> Array:
        return self.popular_now

    @cached_property
    def popular_now(self) -> Array:
        """Each item's recent events, plus a fraction that orders equal ones by their users."""
        counts, recent = self.item_counts, self.item_recent_counts
        own = counts if recent is None else recent + counts / (counts.max() + 2)
        # The small term lets every known item be offered, since offers need a score above 0.
        return np.asarray(own + 1e-9 * self.is_known_item, np.float32)

    @cached_property
    def item_norms(self) -> Array:
        return np.asarray(np.sqrt(np.vecdot(self.item_factors, self.item_factors)))

    @cached_property
    def is_known_item(self) -> Array:
        return np.asarray(
            (self.item_counts > 0) | (self.item_norms > 0) & self.traits.has_attributes
        )

    @cached_property
    def traits(self) -> Traits:
        return Traits.model_validate_json(self.traits_json.item())

    @cached_property
    def ranker(self) -> Ranker:
        return Ranker.unpacked(self.ranker_weights)

    @property
    def batch_size(self) -> int:
        return max(1, min(BATCH_CELLS // len(self.item_ids), _MOST_BATCH))

    @property
    def attribute_names(self) -> list[str]:
        return self._attributes.names if self._attributes else []

    def with_attributes_of(self, items: Array) -> Self:
        items = items[self.item_counts[items] == 0]
        if not (len(items) and self._attributes and self.catalog):
            return self
        factors, inputs = self.item_factors.copy(), self.item_inputs.copy()
        predicted = self._attributes.predict(self.catalog, items)[:, :-1]
        factors[items], inputs[items] = np.split(predicted, 2, axis=1)
        return self.with_item_arrays(item_factors=factors, item_inputs=inputs)

    def indexed(self) -> Self:
        self.score(np.flatnonzero(self.user_counts)[:1], np.zeros(0, int))  # loads the loops
        return super().indexed()

    def prepare_to_score(self) -> None:
        _ = self.ranker, self._cart_ranker, self._signals, self.popular_now, self.item_norms

    def is_consistent(self) -> bool:
        """Return whether the arrays agree. The compiled loops do not check their indices."""
        own, items = self.per("item"), len(self.item_ids)
        tables = [
            (own[n], own[n.replace("_items", "_weights")]) for n in own if n.endswith("_items")
        ]
        rows = [self.event_items, *(table for table, _ in tables)]
        return (
            super().is_consistent()
            and self.item_factors.shape == self.item_inputs.shape
            and all(table.shape == weights.shape for table, weights in tables)
            and all(
                a is not None and a.min(initial=0) >= 0 and a.max(initial=0) < items for a in rows
            )
        )

    @cached_property
    def _cart_ranker(self) -> Ranker | None:
        weights = self.cart_ranker_weights
        return None if weights is None else Ranker.unpacked(weights)

    @cached_property
    def _signals(self) -> list[type[Signal]]:
        return [signal for signal in SIGNALS if signal.applies(self.traits)]

    @cached_property
    def _attributes(self) -> Attributes | None:
        if self.attribute_columns is None or self.attribute_weights is None:
            return None
        return Attributes(self.attribute_columns, self.attribute_weights)

    def _rank(self, found: Described) -> Array:
        inputs = self.ranker.scaler(found.features.reshape(len(found.features), -1))
        return self.ranker.scores(inputs).reshape(found.candidates.items.shape)

    def _histories(self, users: Array) -> Histories:
        assert self.event_starts is not None
        firsts, ends = self.event_starts[users], self.event_starts[users + 1]
        events, starts = spans(np.maximum(firsts, ends - MOST_EVENTS), ends)
        items, values, times = (getattr(self, name)[events] for name in _EVENT_ARRAYS)
        return Histories(starts, items, values, times, self.traits, len(self.item_ids))

    def _one_history(self, history: History) -> Histories:
        items, values, times = taken(history, self.traits)
        if not len(items):
            raise CodedALSError("the history has nothing that the user took and kept")
        starts = np.array([0, len(items)])
        return Histories(starts, items, values, times, self.traits, len(self.item_ids))


def taken(history: History, traits: Traits) -> tuple[Array, Array, Array]:
    """Return the items, values and times of the newest events that count, oldest first.

    A value below 0 is a refund. It is no event, and takes its item's with it if it cancels them.
    """
    items, values = history.items, np.nan_to_num(history.values, nan=1)
    times = np.full(len(items), np.nan) if history.times is None else history.times.astype(float)
    # Events without a time come last, a second apart, since they are a visitor's latest.
    is_undated, is_in_cart = np.isnan(times), np.isinf(times)
    latest = times[~(is_undated | is_in_cart)].max(initial=traits.now)
    times[is_undated] = latest + 1 + np.arange(is_undated.sum())
    times[is_in_cart] = latest + 1 + is_undated.sum()
    order = np.lexsort((items, times))
    if (values < 0).any():
        _, pairs = np.unique(items, return_inverse=True)
        is_cancelled = (np.bincount(pairs, values) <= 0) & (np.bincount(pairs, values < 0) > 0)
        order = order[((values >= 0) & ~is_cancelled[pairs])[order]]
    order = order[-MOST_EVENTS:]
    return items[order].astype(np.int32), values[order].astype(np.float32), times[order]
