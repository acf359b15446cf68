"""The option `transitions`: which item follows which, as more rows of the matrix that is factored.

P[i, j] adds up how often, and how closely, item j came after item i. P + Pᵀ/2, which has one row
for each item, is put below the ratings, and the whole is factored and coded like ratings.
So each item also gets a row vector, as a user does, which scores the items that tend to follow it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from coded_als.base.arrays import Array
from coded_als.base.caches import recent
from coded_als.data.events import Events
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse
from coded_als.factorizations.full import Full
from coded_als.factorizations.full.sizes import WINDOW
from coded_als.solvers.objective import ValueMap
from coded_als.solvers.prepared import Prepared

_HALF_LIFE = 2  # a pair's weight halves with every two entries that lie between its items
_BACKWARDS = 0.5  # the weight of Pᵀ


@dataclass(frozen=True, kw_only=True)
class WithTransitions(Prepared):
    """The ratings with the transitions below them. Their values are mapped already."""

    of: Prepared  # the ratings alone
    weight: float = 0  # the job's `transitions`

    @property
    def weighting(self) -> float:
        return self.weight

    def scales(self, dampings: tuple[float, float]) -> tuple[Array, Array]:
        """Return the row and column scales. An item's row is damped as its column is.

        At a weight of 1, the transitions have the same norm as the ratings.
        """
        users, items = self.of.scales(dampings)
        together, following = self._squares(dampings)
        balance = np.sqrt(together.sum() / (following.sum() or 1)) or 1
        return np.concatenate([users, self.weight * balance * items]), items

    def entry_contributions(self, objective: Full, rows: Array, together: Array) -> Array:
        """Return what an entry of each item adds to its user's vector.

        `rows` are the row factors. `together` is what each entry adds without transitions.
        """
        dampings = objective.user_damping, objective.item_damping
        scales, counts = self.of.scales(dampings)[1], self.of.counts[1]
        typical = np.sqrt(np.average(self._squares(dampings)[1], weights=counts)) or 1
        weights = (self.weight / typical * scales**2).astype(rows.dtype)
        return np.asarray((together + weights[:, None] * rows[-len(counts) :]) / (1 + self.weight))

    def _squares(self, dampings: tuple[float, float]) -> list[Array]:
        """Return the squared norm of each damped row: of the users', and of the items'."""
        users, items = self.of.scales(dampings)

        def of_all() -> Array:
            return np.asarray(np.concatenate([users, items]) ** 2 * (self.training**2 @ items**2))

        return np.split(self.statistic(("squares", dampings), of_all), [len(users)])


def with_transitions(data: Prepared, weight: float, seed: int) -> WithTransitions:
    """Return the matrix to factor. The last one is kept on `data`, for a search's next trial."""

    def build() -> WithTransitions:
        matrix, times = data.timed
        values = data.value_map(matrix.data.astype(np.float32))
        mapped = csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
        whole = csr_array(vstack([mapped, _following(mapped, times, seed)], format="csr"))
        whole.sort_indices()
        ratings = Ratings(whole, np.arange(whole.shape[0]), data.ratings.item_ids)
        ratings = replace(ratings, dataset=data.ratings.dataset, scratch=data.ratings.scratch)
        selection = data.selection.then("transitions", data.value_map, seed)
        return WithTransitions(
            ratings, selection, whole, ValueMap(), of=replace(data, derived=recent(1))
        )

    built: WithTransitions = data.derived((data.selection, data.value_map, seed), build)
    return replace(built, weight=weight)


def _following(matrix: Sparse, times: Array, seed: int) -> Sparse:
    """Return P + Pᵀ/2. An entry whose value is 0 or less leads nowhere, and follows nothing."""
    shape = (matrix.shape[1],) * 2
    # Sums of 1, 2, 4… panels, so that no cell is copied more than a few times.
    sums: list[Sparse] = []
    for users, order in Events(matrix, times).in_time_order((seed, 2)):
        is_liked = matrix.data[order] > 0
        users, items = users[is_liked], matrix.indices[order[is_liked]].astype(np.int32)
        gaps = range(1, WINDOW + 1)
        firsts = [np.flatnonzero(users[gap:] == users[:-gap]) for gap in gaps]
        apart = np.repeat(gaps, list(map(len, firsts)))
        first, weights = np.concatenate(firsts), 0.5 ** ((apart - 1) / _HALF_LIFE)
        cells = items[first], items[first + apart]
        sums.append(csr_array((weights.astype(np.float32), cells), shape))
        while len(sums) > 1 and sums[-2].nnz <= 2 * sums[-1].nnz:
            sums.append(sums.pop() + sums.pop())
    forward = sum(sums[1:], sums[0])
    return csr_array(forward + _BACKWARDS * forward.T)
