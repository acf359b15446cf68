"""Which entries a job keeps back, to measure its model and to compare its trials.

Under `next`, trials are measured on *questions*. A question is a user's history up to some entry,
with the `next` entries after it as the right answer. One user may give several questions.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from coded_als.api import Dataset, JobOptions
from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.data.events import Events
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse
from coded_als.schema.options import seconds_of
from coded_als.solvers.prepared import Prepared
from coded_als.training.holdouts import without_last, without_later, without_share

# The fraction of entries that trials are measured on, as chosen on MovieLens and Gowalla.
# Ranking is far noisier than rating, so it needs more.
_SHARE = {"ranking": 0.2, "rating": 0.1}
_ENOUGH_QUESTIONS, _MOST_QUESTIONS = 3000, 10_000


def needing_times(options: JobOptions) -> list[str]:
    """Return the names of the options that are set and that need the entries' times."""
    names = [
        name for name in ("next", "cutoff", "recency", "transitions") if getattr(options, name)
    ]
    return names + ["split=latest"] * (options.split == "latest")


def check_times(options: JobOptions, dataset: Dataset) -> None:
    if (names := needing_times(options)) and not dataset.has_times:
        raise Problem(
            f"{names[0]} needs each entry's time, and the data has none; give it again with time "
            "set to its column of times, or with ordered (--ordered) if its rows are oldest first"
            + (", or use split=random" if options.split == "latest" else "")
        )
    if options.cutoff and dataset.reading.ordered:
        raise Problem("cutoff needs times, and this data has only an order; use next")


def with_holdout(data: Prepared, options: JobOptions) -> Prepared:
    """Return the data without what `holdout` keeps back."""
    if not options.holdout:
        return data
    if options.cutoff:
        return without_later(data, seconds_of(options.cutoff), options.next, options.seed)
    if options.next:
        return without_last(data, options.next, options.seed, options.next)
    return without_share(data, options.holdout, options.seed, options.split)


def for_trials(data: Prepared, options: JobOptions, goal: str) -> Prepared:
    """Return the training entries without those that trials are measured on."""
    seed = options.seed, 1
    if options.cutoff:
        time = seconds_of(options.cutoff)
        if options.holdout:  # it took all entries after the cutoff, so trials need an earlier one
            times = data.timed[1]
            time = float(np.nanquantile(times[:: 1 + len(times) // 10**6], 1 - _SHARE[goal] / 2))
            if not (times > time).any():
                return without_share(data, _SHARE[goal], seed, "latest")
        return without_later(data, time, options.next, seed)
    if not options.next:
        return without_share(data, _SHARE[goal], seed, options.split)
    # With few users, one question each could not tell trials apart. So enough of each user's last
    # entries are held out for several questions.
    counts = data.counts[0]
    most = math.ceil(_ENOUGH_QUESTIONS / max(1, int((counts > 1).sum())))
    per_user = np.clip(counts * _SHARE[goal] // options.next, 1, most if goal == "ranking" else 1)
    return without_last(data, per_user * options.next, seed, (options.next, goal))


def questions(whole: Prepared, split: Prepared, options: JobOptions) -> tuple[Prepared, Array]:
    """Return the questions as data with a row for each, and the row of each question's user.

    `split` is what `for_trials` made of `whole`, under `next`. The later histories of a user
    include entries that no model was trained on, as after live events.
    """
    assert options.next
    (matrix, times), kept = whole.timed, split.counts[0]
    order = np.concatenate(
        [each for _, each in Events(matrix, times).in_time_order((options.seed, 1))]
    )
    per_user = np.ceil((whole.counts[0] - kept) / options.next).astype(int)
    owners = np.arange(len(per_user)).repeat(per_user)
    turn = np.arange(len(owners)) - np.searchsorted(owners, owners)
    chosen = np.sort(np.random.default_rng(options.seed).permutation(len(owners))[:_MOST_QUESTIONS])
    owners, firsts = owners[chosen], matrix.indptr[owners[chosen]]
    asked_at = firsts + kept[owners] + turn[chosen] * options.next
    ends = np.minimum(asked_at + options.next, matrix.indptr[owners + 1])

    def rows(begins: Array, stops: Array) -> tuple[Sparse, Array]:
        places = np.concatenate([np.sort(order[a:b]) for a, b in zip(begins, stops, strict=True)])
        parts = matrix.data[places], matrix.indices[places], np.append(0, np.cumsum(stops - begins))
        return csr_array(parts, (len(owners), matrix.shape[1])), times[places]

    histories, when = rows(firsts, asked_at)
    ratings = Ratings(histories, owners.astype(str), whole.ratings.item_ids)
    test = rows(asked_at, ends)[0]
    return replace(split, ratings=ratings, training=histories, times=when, test=test), owners
