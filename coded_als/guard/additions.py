"""Checks the rows that are added to a dataset against its entries and its earlier additions.

The limits are wide on purpose: a check that stops an ordinary day soon gets switched off.
docs/operating.md gives each rule, and benchmarks/guard.py counts what they stop.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.notes import Note, quoted
from coded_als.base.texts import rows_in
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse, occurrences
from coded_als.guard.taste import lost_taste
from coded_als.schema.datasets import Addition, Finding, Reading

_SAMPLE = 1_000_000  # the most values that are compared
_FEW = 20  # fewer rows or users than this show nothing
_LEAST_ADDITIONS = 5  # fewer earlier additions do not show what is usual


@dataclass(frozen=True)
class NewRows:
    """Rows that are about to be added to the old entries."""

    old: Ratings
    new: Ratings
    reading: Reading

    def summary(self, digest: str | None) -> Addition:
        users, items = (
            float(counts[known < 0].sum() / self._rows)
            for counts, known in zip(self._counts, self._known, strict=True)
        )
        return Addition(digest=digest, rows=self._rows, new_users=users, new_items=items)

    def findings(self, own: Addition, earlier: Sequence[Addition]) -> list[Finding]:
        usual = [each for each in earlier if each.rows]
        is_repeat = own.digest and own.digest in [each.digest for each in earlier]
        details = {
            "repeat": ["the same bytes were added to this dataset before"] if is_repeat else [],
            "values": self._odd_values(),
            "volume": self._odd_volume([each.rows or 0 for each in usual]),
            "new ids": self._odd_ids(own, usual),
            "flood": self._floods(),
            "taste": lost_taste(*self._matrices, *self._known),
        }
        return [Finding(check=c, detail=text) for c, texts in details.items() for text in texts]

    @cached_property
    def _matrices(self) -> tuple[Sparse, Sparse]:
        return self.old.sparse(), self.new.sparse()

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        """The old row of each new user, and the old column of each new item; or -1."""
        old, new = self.old, self.new
        return rows_in(old.user_ids, new.user_ids), rows_in(old.item_ids, new.item_ids)

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        """The number of new rows of each user, and of each item."""
        new = self._matrices[1]
        if self._is_counted:
            return new.sum(axis=1), new.sum(axis=0)
        return np.diff(new.indptr), occurrences(new.indices, new.shape[1])

    @property
    def _is_counted(self) -> bool:
        """Whether the file had no values, so that a cell's value counts the rows of its pair."""
        return self.reading.layout == "ratings" and not self.reading.value

    @cached_property
    def _rows(self) -> float:
        return max(float(self._counts[0].sum()), 1)

    def _odd_values(self) -> Iterator[str]:
        if self._is_counted:
            return
        old, new = (matrix.data for matrix in self._matrices)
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
        elif min(int(np.count_nonzero(old)), len(new)) >= _FEW:
            before, now = (
                np.exp(np.log(np.abs(v[v != 0])).mean()) if v.any() else 0 for v in (old, new)
            )
            # A dataset's sums are larger than one day's values by nature.
            if now > 10 * before or (now < before / 10 and self.reading.rule != "sum"):
                yield f"a typical new value is {now:.3g}, and one of the dataset's {before:.3g}"

    def _odd_volume(self, usual: list[float]) -> Iterator[str]:
        rows, entries = self._rows, self.old.entries
        if len(usual) < _LEAST_ADDITIONS:
            if self._matrices[1].nnz > max(2 * entries, 50 * _FEW):
                yield f"there are {rows:,.0f} new rows, and the whole dataset has {entries:,}"
        elif rows > max(10 * max(usual), entries / 20) or rows < min(usual) / 10 - 1:
            yield (
                f"there are {rows:,.0f} new rows, and the last {len(usual)} additions had from "
                f"{min(usual):,.0f} to {max(usual):,.0f}"
            )

    def _odd_ids(self, own: Addition, usual: list[Addition]) -> Iterator[str]:
        unseen = [int((known < 0).sum()) for known in self._known]
        users, has_past = len(self.old.user_ids), len(usual) >= _LEAST_ADDITIONS
        most_items = max([0.4, *(each.new_items for each in usual)]) + 0.25
        if own.new_items > most_items and unseen[1] >= _FEW / 2 and self._rows >= _FEW:
            yield f"{own.new_items:.0%} of the new rows are on items that the dataset lacks"
        most_users = max([0.5, *(each.new_users for each in usual)]) + 0.25
        growth, entry_growth = unseen[0] / users, self._matrices[1].nnz / self.old.entries
        is_unusual = has_past and own.new_users > most_users
        is_sudden = growth > max(0.1, 5 * entry_growth) and own.new_users > 0.5
        if unseen[0] >= _FEW and (is_unusual or is_sudden):
            yield (
                f"{own.new_users:.0%} of the new rows are of {unseen[0]:,} users that the "
                f"dataset lacks, which has {users:,}"
            )

    def _floods(self) -> Iterator[str]:
        old, (by_user, by_item), rows = self._matrices[0], self._counts, self._rows
        histories = old.sum(axis=1) if self._is_counted else np.diff(old.indptr)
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
