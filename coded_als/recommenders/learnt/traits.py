"""What `learn` has found out about its data."""

import numpy as np
from pydantic import BaseModel

from coded_als.base.arrays import Array


class Traits(BaseModel, frozen=True):
    """Decides which signals and features a learnt model has. It is stored as JSON."""

    has_order: bool  # users' events come one after another
    has_clock: bool  # and the times are real ones, not just the order of the rows
    has_baskets: bool
    has_values: bool
    has_attributes: bool
    repeats: bool
    basket_gap: float  # events of a history that are this close, in seconds, share a basket
    span: float  # the time that the events cover, by `clock`
    now: float  # when the training events end
    # The start and the end of each long pause in the log, with the seconds skipped by then.
    skipped: tuple[tuple[float, float], ...] = ()

    def clock(self, times: Array) -> Array:
        """Return the times by a clock that skips most of each long pause. Ages are taken by it."""
        if not self.skipped:
            return times
        return np.asarray(times - np.interp(times, *np.transpose(self.skipped)))

    def before(self, time: float, seconds: float) -> float:
        """Return the time that is so many seconds earlier by `clock`."""
        if not self.skipped:
            return time - seconds
        times, skipped = np.transpose(self.skipped)
        earlier = self.clock(np.array(time)) - seconds
        return float(earlier + np.interp(earlier, times - skipped, skipped))
