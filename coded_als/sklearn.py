"""`CodedALS`, a transformer for scikit-learn. Only this module needs that library."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

import coded_als
from coded_als.api import JobOptions
from coded_als.base.arrays import Array
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.factors.fold_in import fit_users
from coded_als.recommenders.files import from_arrays

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.sparsefuncs import mean_variance_axis
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("coded_als.sklearn needs scikit-learn 1.6 or later; install it") from error

__all__ = ["CodedALS"]

_DEFAULT = JobOptions()
_FLOATS = np.float64, np.float32


@dataclass(eq=False, repr=False)
class CodedALS(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Reduces each row of a matrix to `rank` numbers. It can stand where `TruncatedSVD` does.

    A row is a user and a column an item. Zeros of a dense matrix count as absent. With `url` it
    trains on that master, and else in this process. `random_state` gives the job's seed, and the
    other parameters are the job options of the same names.

    After `fit`, `model_` is the `Model`, whose ids are the rows' and columns' numbers, and
    `components_` has the items' factors as rows of length 1. With the default options, components
    and transformed rows are those of the truncated singular value decomposition. As in
    `TruncatedSVD`, `singular_values_` are the lengths of the transformed columns,
    `explained_variance_` their variances, and `explained_variance_ratio_` their shares of X's.
    """

    rank: int = _DEFAULT.rank
    _: KW_ONLY
    url: str | None = None
    random_state: Any = _DEFAULT.seed
    objective: str = _DEFAULT.objective
    regularization: float | None = _DEFAULT.regularization
    max_iterations: int = _DEFAULT.max_iterations
    tolerance: float = _DEFAULT.tolerance
    binary: bool = _DEFAULT.binary
    user_damping: float = _DEFAULT.user_damping
    item_damping: float = _DEFAULT.item_damping
    spectral_power: float = _DEFAULT.spectral_power
    alpha: float = _DEFAULT.alpha
    entry_regularization: float = _DEFAULT.entry_regularization
    biases: bool = _DEFAULT.biases
    bias_regularization: float = _DEFAULT.bias_regularization
    nonnegative: bool = _DEFAULT.nonnegative
    inner_steps: int | None = _DEFAULT.inner_steps

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on X. `y` is ignored."""
        matrix, options = self._matrix(X, reset=True), self.get_params()
        url, seed = options.pop("url"), options.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        options |= {"seed": int(seed), "progress": lambda _: None}
        if url:
            with coded_als.Client(url) as client:
                self.model_ = client.fit(matrix, **options)
        else:
            self.model_ = coded_als.fit(matrix, **options)
        self._lengths = np.linalg.norm(self.model_.item_factors, axis=0)
        self.components_ = (self.model_.item_factors / np.where(self._lengths, self._lengths, 1)).T
        if matrix.dtype == np.float32:
            self.components_ = self.components_.astype(np.float32)
        self._n_features_out = len(self.components_)
        rows = self._coordinates(matrix)
        self.singular_values_, self.explained_variance_ = np.linalg.norm(rows, axis=0), rows.var(0)
        total = mean_variance_axis(matrix, axis=0)[1].sum()
        self.explained_variance_ratio_ = self.explained_variance_ / (total or 1)
        return self

    def transform(self, X: Any) -> Array:
        """Return each row's coordinates along `components_`, fitted as for a new user."""
        check_is_fitted(self)
        return self._coordinates(self._matrix(X, reset=False))

    def inverse_transform(self, X: Any) -> Array:
        """Return the scores of all items for these coordinates, without any biases."""
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _coordinates(self, matrix: Any) -> Array:
        data = from_arrays(self.model_.__getstate__())
        assert isinstance(data, FactorPair)
        return np.asarray(fit_users(data, matrix, None)[0] * self._lengths, matrix.dtype)

    def _matrix(self, X: Any, *, reset: bool) -> Any:
        given = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=reset)
        matrix = csr_array(given, copy=True)
        matrix.sum_duplicates()
        return matrix
