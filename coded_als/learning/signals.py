"""Makes a learnt model's signals from the events up to some time, on any backend."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.data.sparse import row_panels
from coded_als.factorizations.full.trainer import sketch
from coded_als.kernels.neighbours import Cooccurrence
from coded_als.kernels.top import Ranked
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.learnt import Learnt
from coded_als.recommenders.learnt.histories import MOST_EVENTS
from coded_als.recommenders.learnt.signals import SIGNALS
from coded_als.recommenders.learnt.signals.factors import LIKENESS_RANK
from coded_als.recommenders.learnt.timelines import Timelines
from coded_als.recommenders.learnt.traits import Traits
from coded_als.recommenders.recommender import Recommender
from coded_als.training.attributes import NoSharedTerms, Table, with_attributes, with_new_items
from coded_als.training.counts import with_event_counts
from coded_als.training.holdouts import dropping
from coded_als.training.model import raw_model
from coded_als.training.running import Backends, Training


@dataclass(frozen=True)
class Log:
    """A job's events, and what it takes to make signals from some of them."""

    training: Training
    timelines: Timelines
    times: Array  # of the training's events, as the timelines have them; NaN for those they lack
    traits: Traits
    table: Table | None
    backends: Backends

    def signals(self, limits: Array | None = None, now: float | None = None) -> Learnt:
        """Return a model without a ranker, from each user's events up to their time in `limits`."""
        data, timelines = self.training.data, self.timelines
        if limits is not None or len(timelines.items) < len(self.times):
            limits = np.full(len(timelines.starts) - 1, np.inf) if limits is None else limits
            held, cells = data.ratings.scratch.empty(len(self.times), bool), data.events.cells
            for rows, panel in row_panels(cells):
                own = slice(cells.indptr[rows.start], cells.indptr[rows.stop])
                held[own] = ~(self.times[own] <= limits[rows].repeat(np.diff(panel.indptr)))
            data = dropping(data, held, "fold", zlib.crc32(limits.tobytes()))
            timelines = timelines.until(limits)
        traits = self.traits if now is None else self.traits.model_copy(update={"now": now})
        training = replace(self.training, data=data)
        return _Material(self, training, timelines, traits, is_final=now is None).model()


@dataclass
class _Material:
    """The signals' `Material`."""

    log: Log
    training: Training
    timelines: Timelines
    traits: Traits
    is_final: bool

    @property
    def item_counts(self) -> Array:
        return self.training.data.counts[1]

    def factors(self) -> FactorPair:
        return self._pair

    def nearest(self, groups: Cooccurrence) -> Ranked:
        workload = self.training.workload.with_options(transitions=0)
        with self.log.backends.open(workload) as backend:
            return backend.neighbours(groups)

    def model(self) -> Learnt:
        pair, arrays = self._pair, dict[str, Any]()
        for signal in SIGNALS:
            self.log.backends.raise_if_stopped()
            arrays |= signal.make(self) if signal.applies(self.traits) else {}
        for name, per in Learnt.arrays().items():  # cold-start items have only factors
            if (
                per == "item"
                and name in arrays
                and (more := len(pair.item_ids) - len(arrays[name]))
            ):
                arrays[name] = np.pad(arrays[name], ((0, more), (0, 0)))
        events = self.timelines.newest(MOST_EVENTS) if self.is_final else self.timelines
        arrays |= {f"event_{n}": getattr(events, n) for n in ("starts", "items", "values", "times")}
        shared = {
            name: getattr(pair, name) for name in Recommender.__dataclass_fields__ if name != "kind"
        }
        traits = np.array(self.traits.model_dump_json())
        return Learnt(**shared | arrays, traits_json=traits, ranker_weights=np.zeros((0, 0)))

    @cached_property
    def _pair(self) -> FactorPair:
        training, table = self.training, self.log.table
        # A ranking needs no exact optimum, and no more of the users' factors than these.
        rough = partial(sketch, earlier=None, user_rank=LIKENESS_RANK)
        trained = training.run(rough, self.log.backends)[0].whole()
        rank = trained.factors.items.shape[1]  # the matrix may support less than was asked for
        training = replace(training, workload=training.workload.with_options(rank=rank))
        pair = with_event_counts(raw_model(training, trained), training.data)
        if not table:
            return pair
        if self.traits.has_attributes:
            try:
                return with_new_items(with_attributes(pair, table), table)
            except NoSharedTerms:  # a fold may have taken what the items had in common
                if self.is_final:
                    raise
        return replace(pair, catalog=table[1].for_items(table[0], pair.item_ids))
