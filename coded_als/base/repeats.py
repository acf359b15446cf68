"""Settles several values for one pair of user and item."""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem


def settled(
    values: Array, times: Array | None, starts: Array, rule: str
) -> tuple[Array, Array | None]:
    """Return one value and one time for each run of repeats. The runs begin at `starts`."""
    lengths = np.diff(starts, append=len(values))
    if rule in ("last", "latest"):
        chosen = starts + lengths - 1
        if rule == "latest" and times is not None:
            # An unknown time is older than any other, and among equal times the last row wins.
            is_older = ~(times >= np.repeat(np.fmax.reduceat(times, starts), lengths))
            newest = np.maximum.reduceat(np.where(is_older, -1, np.arange(len(times))), starts)
            chosen = np.where(newest < 0, chosen, newest)
        return values[chosen], None if times is None else times[chosen]
    with np.errstate(over="ignore", invalid="ignore"):
        merged = (np.maximum if rule == "max" else np.add).reduceat(values, starts, dtype=float)
    if not np.isfinite(merged).all():
        raise Problem("a repeated pair's values add up to infinity; scale the ratings down")
    merged = merged / lengths if rule == "mean" else merged
    return merged, None if times is None else np.fmax.reduceat(times, starts)
