"""Weighted sums of a matrix's blocks, which is how a matrix is encoded."""

from dataclasses import dataclass

from coded_als.base.arrays import Array, ceil_div


@dataclass(frozen=True)
class Fold:
    """A weighted sum of a matrix's blocks, in which block (j, i) counts rows[j] · columns[i].

    The matrix is padded with zeros to make the blocks equal. A single weight leaves that
    side undivided, and must be 1.
    """

    rows: Array
    columns: Array

    @property
    def T(self) -> "Fold":
        """The fold that turns the transposed matrix into the transposed result."""
        return Fold(self.columns, self.rows)

    def shape(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the shape of the sum, given that of the matrix."""
        return ceil_div(shape[0], len(self.rows)), ceil_div(shape[1], len(self.columns))

    def __call__(self, matrix: Array, panel: slice = slice(None)) -> Array:
        """Return the weighted sum of the matrix's blocks, or only the rows `panel` of that sum."""
        return _fold_columns(_fold_rows(matrix, self.rows, panel), self.columns)


def _fold_rows(matrix: Array, weights: Array, panel: slice) -> Array:
    if len(weights) == 1:
        return matrix[panel]
    height, width = ceil_div(len(matrix), len(weights)), matrix.shape[1]
    whole = len(matrix) // height
    weights = weights.astype(matrix.dtype)
    blocks = matrix[: whole * height].reshape(whole, height, width)[:, panel]
    folded: Array = (weights[:whole] @ blocks.reshape(whole, -1)).reshape(-1, width)
    ragged = matrix[whole * height :][panel]
    if len(ragged):
        folded[: len(ragged)] += weights[whole] * ragged
    return folded


def _fold_columns(matrix: Array, weights: Array) -> Array:
    if len(weights) == 1:
        return matrix
    width = ceil_div(matrix.shape[1], len(weights))
    whole = matrix.shape[1] // width
    weights = weights.astype(matrix.dtype)
    folded: Array = weights[:whole] @ matrix[:, : whole * width].reshape(-1, whole, width)
    ragged = matrix[:, whole * width :]
    if ragged.size:
        folded[:, : ragged.shape[1]] += weights[whole] * ragged
    return folded
