"""Checks the rows that are added to a dataset against its events and its earlier additions.

The limits are wide on purpose: a check that stops an ordinary day soon gets switched off.
docs/operating.md gives each rule, and benchmarks/guard.py counts what they stop.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.notes import Note, quoted
from coded_als.base.scratch import in_parts
from coded_als.base.texts import rows_in
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse, occurrences
from coded_als.guard.repeated_rows import row_digest, share_known
from coded_als.guard.taste import CannotJudge, lost_taste
from coded_als.schema.changes import CLOCK_ALLOWANCE_HOURS
from coded_als.schema.datasets import Addition, Dataset, Finding, Reading

_SAMPLE = 1_000_000  # the most values that are compared
_FEW = 20  # fewer rows or users than this show nothing
_LEAST_ADDITIONS = 5  # fewer earlier additions do not show what is usual


def known_additions(dataset: Dataset, ratings: Ratings) -> list[Addition]:
    """Return a dataset's last uploads. A first upload's rows are hashed only now, to save time."""
    if dataset.extends or len(dataset.additions) > 1:
        return dataset.additions
    digest = row_digest(ratings, with_times=not dataset.reading.ordered)
    return [next(iter(dataset.additions), Addition()).model_copy(update={"row_digest": digest})]


@dataclass(frozen=True)
class NewRows:
    """Rows that are about to be added to the old ones. `filed` are those of them from a file."""

    old: Ratings
    new: Ratings
    reading: Reading
    filed: Ratings | None

    def summary(self, digest: str | None) -> Addition:
        users, items = (
            float(counts[known < 0].sum() / self._rows)
            for counts, known in zip(self._counts, self._known, strict=True)
        )
        own = Addition(digest=digest, rows=self._rows, new_users=users, new_items=items)
        if self.filed:
            own.row_digest = row_digest(self.filed, with_times=not self.reading.ordered)
        return own

    def judged(
        self, own: Addition, earlier: Sequence[Addition]
    ) -> tuple[list[Finding], dict[str, str]]:
        """Return what the checks found, and why any check had to be skipped."""
        usual = [each for each in earlier if each.rows]
        checks = {
            "repeat": self._repeats(own, earlier),
            "future": self._future(),
            "values": self._odd_values(),
            "volume": self._odd_volume([each.rows or 0 for each in usual]),
            "new ids": self._odd_ids(own, usual),
            "flood": self._floods(),
            "taste": lost_taste(self.old.sparse(), self.new.sparse(), *self._known),
        }
        findings, skipped = list[Finding](), dict[str, str]()
        for check, details in checks.items():
            try:
                findings += [Finding(check=check, detail=detail) for detail in details]
            except CannotJudge as reason:
                skipped[check] = str(reason)
        return findings, skipped

    @cached_property
    def _cells(self) -> tuple[Sparse, Sparse]:
        """The old events and the new. A pair may repeat in them."""
        return self.old.events.cells, self.new.events.cells

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        """The old row of each new user, and the old column of each new item; or -1."""
        old, new = self.old, self.new
        return rows_in(old.user_ids, new.user_ids), rows_in(old.item_ids, new.item_ids)

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        """The number of new rows of each user, and of each item."""
        if self._is_counted:
            return self.new.sparse().sum(axis=1), self.new.sparse().sum(axis=0)
        new = self._cells[1]
        return np.diff(new.indptr), occurrences(new.indices, new.shape[1])

    @property
    def _is_counted(self) -> bool:
        """Whether the file had no values, so that a cell's value counts the rows of its pair."""
        return self.reading.layout == "ratings" and not self.reading.value

    @cached_property
    def _rows(self) -> float:
        return max(float(self._counts[0].sum()), 1)

    @property
    def _has_times(self) -> bool:
        """Whether the old rows and the new have real times, and not just an order."""
        return not (self.old.times is None or self.new.times is None or self.reading.ordered)

    def _repeats(self, own: Addition, earlier: Sequence[Addition]) -> Iterator[str]:
        if own.digest and own.digest in [each.digest for each in earlier]:
            yield "the same bytes were added to this dataset before"
        elif own.row_digest and own.row_digest in [each.row_digest for each in earlier]:
            yield "the same rows were added to this dataset before"
        elif self._has_times:
            if (share := share_known(self.old, self.new)) > 0.5:
                yield f"{share:.0%} of the new rows are in the dataset already, at the same times"
        elif own.digest and any(each.digest and not each.row_digest for each in earlier):
            raise CannotJudge(
                "the rows have no times, and only some earlier files' bytes are known"
            )

    def _future(self) -> Iterator[str]:
        if not self._has_times:
            return
        limit = time.time() + CLOCK_ALLOWANCE_HOURS * 3600
        old, new = (
            sum(int(np.count_nonzero(part > limit)) for part in in_parts(each.events.times))
            for each in (self.old, self.new)
            if each.events.times is not None
        )
        if new and old > self.old.event_count / 2:
            raise CannotJudge("most of the dataset's own times are in the future")
        if new:
            yield (
                f"new rows that are dated over {CLOCK_ALLOWANCE_HOURS} hours in the future: {new:,}"
            )

    def _odd_values(self) -> Iterator[str]:
        if self._is_counted:
            return
        old, new = (matrix.data for matrix in self._cells)
        lowest, highest, least, most = map(float, (old.min(), old.max(), new.min(), new.max()))
        size = max(-lowest, highest) or 1
        old, new = (each[:: 1 + len(each) // _SAMPLE] for each in (old, new))
        outside = np.mean((new < lowest - size / 2) | (new > highest + size / 2))
        spans = (
            f"they run from {least:g} to {most:g}, and the dataset's from {lowest:g} to {highest:g}"
        )
        if outside > 0.02 and len(old) >= _FEW:
            yield f"{outside:.0%} of the new values are far outside the dataset's: {spans}"
        elif max(-least, most) > 20 * size:
            yield f"some new values are far outside the dataset's: {spans}"
        elif min(int(np.count_nonzero(old)), len(new)) < _FEW:
            raise CannotJudge(f"fewer than {_FEW} values do not show what is typical")
        else:
            before, now = (
                np.exp(np.log(np.abs(v[v != 0])).mean()) if v.any() else 0 for v in (old, new)
            )
            # A dataset of an earlier format has sums, which exceed one day's values by nature.
            if now > 10 * before or (now < before / 10 and self.reading.rule != "sum"):
                yield f"a typical new value is {now:.3g}, and one of the dataset's {before:.3g}"

    def _odd_volume(self, usual: list[float]) -> Iterator[str]:
        rows, entries = self._rows, self.old.event_count
        if len(usual) < _LEAST_ADDITIONS:
            if self._cells[1].nnz > max(2 * entries, 50 * _FEW):
                yield f"there are {rows:,.0f} new rows, and the whole dataset has {entries:,}"
            else:
                raise CannotJudge(
                    f"it takes {_LEAST_ADDITIONS} earlier additions to know the usual number of "
                    f"rows, and there are {len(usual)}"
                )
        elif rows > max(10 * max(usual), entries / 20) or rows < min(usual) / 10 - 1:
            yield (
                f"there are {rows:,.0f} new rows, and the last {len(usual)} additions had from "
                f"{min(usual):,.0f} to {max(usual):,.0f}"
            )

    def _odd_ids(self, own: Addition, usual: list[Addition]) -> Iterator[str]:
        self._need_enough_rows()
        unseen = [int((known < 0).sum()) for known in self._known]
        users, has_past = len(self.old.user_ids), len(usual) >= _LEAST_ADDITIONS
        most_items = max([0.4, *(each.new_items for each in usual)]) + 0.25
        if own.new_items > most_items and unseen[1] >= _FEW / 2:
            yield f"{own.new_items:.0%} of the new rows are on items that the dataset lacks"
        most_users = max([0.5, *(each.new_users for each in usual)]) + 0.25
        growth, entry_growth = unseen[0] / users, self.new.entries / self.old.entries
        is_unusual = has_past and own.new_users > most_users
        is_sudden = growth > max(0.1, 5 * entry_growth) and own.new_users > 0.5
        if unseen[0] >= _FEW and (is_unusual or is_sudden):
            yield (
                f"{own.new_users:.0%} of the new rows are of {unseen[0]:,} users that the "
                f"dataset lacks, which has {users:,}"
            )

    def _need_enough_rows(self) -> None:
        if max(self._rows, self.new.event_count) < _FEW:
            raise CannotJudge(f"there are fewer than {_FEW} new rows")

    def _floods(self) -> Iterator[str]:
        self._need_enough_rows()
        old, (by_user, by_item), rows = self._cells[0], self._counts, self._rows
        histories = self.old.sparse().sum(axis=1) if self._is_counted else np.diff(old.indptr)
        long, most = np.percentile(histories, 99), by_user.max()
        if most > max(2 * _FEW, 1.5 * long, rows / 10) and most > 3 * np.median(histories):
            yield Note(
                "the user ",
                [str(self.new.user_ids[by_user.argmax()])],
                f" has {most:,.0f} of the {rows:,.0f} new rows, and 99 in 100 users have at most "
                f"{long:,.0f} in all",
            )
        usual = occurrences(old.indices, old.shape[1]).max() / old.nnz
        if (most := by_item.max()) >= _FEW and most / rows > max(0.2, 10 * usual):
            yield (
                f"the item {quoted(self.new.item_ids[by_item.argmax()])} has {most / rows:.0%} of "
                f"the new rows, and no item has over {usual:.1%} of the dataset's"
            )
