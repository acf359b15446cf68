"""From a dataset to the model that serves it."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from coded_als._model.evaluation import evaluate
from coded_als._model.parts import Parts, Training
from coded_als.api import JobOptions
from common.arrays import Array
from common.errors import Problem
from master_service.datasets.ratings import Ratings, Sparse, entry_counts
from master_service.training.context import Context, Factors
from master_service.training.full import train_full
from master_service.training.per_row import train_per_row

# Outside this range of the largest value, float32 would lose the squares and their products.
_FLOAT32_RANGE = 1e-4, 1e6
_FLOAT64_MOST = 1e20


def train(ratings: Ratings, initial: Parts | None, context: Context) -> tuple[Parts, bool]:
    """The model, and whether training converged."""
    options = context.options
    ratings = _without_padding_zeros(ratings, context)
    has_history = not isinstance(ratings.matrix, np.ndarray)
    context = replace(context, workload=replace(context.workload, entries=ratings.entries))
    matrix, test = ratings.matrix, None
    if options.holdout:
        matrix, test = _split(ratings.sparse(), options.holdout, options.seed)
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    lowest, highest, mean = (
        float(values.min()),
        float(values.max()),
        float(values.mean(dtype=float)),
    )
    context = _with_room_for(1 if options.binary else max(-lowest, highest), context)

    fitted = _ones_like(matrix) if options.binary else matrix
    start = _matched(initial, ratings, context) if initial else None
    if options.objective == "full":
        trained = train_full(fitted, start, context)
    else:
        trained = train_per_row(replace(ratings, matrix=fitted).sparse(), start, context)
    factors = trained.factors
    if not all(np.isfinite(array).all() for array in (trained.loss, *vars(factors).values())):
        raise Problem("the factors overflowed; scale the ratings down, or raise regularization")

    in_force = options.model_dump(include=set(JobOptions.model_fields))
    training = Training(
        options=JobOptions(**in_force | {"regularization": context.regularization}),
        loss=trained.loss,
        mean=mean,
        lowest=lowest,
        highest=highest,
        has_history=has_history,
    )
    user_counts, item_counts = entry_counts(matrix)

    def model(history: "Array | Sparse") -> Parts:
        kept = csr_array(matrix.shape) if isinstance(history, np.ndarray) else history
        return Parts(
            user_ids=ratings.user_ids,
            item_ids=ratings.item_ids,
            user_factors=factors.users,
            item_factors=factors.items,
            user_biases=factors.user_biases,
            item_biases=factors.item_biases,
            user_counts=user_counts,
            item_counts=item_counts,
            history_starts=kept.indptr.astype(np.int64),
            history_items=kept.indices,
            history_values=kept.data,
            training=training,
        )

    if test is not None:
        cells = test.tocoo()
        training.metrics = evaluate(model(matrix), cells.row, cells.col, cells.data, 10, None)
    return model(ratings.matrix), trained.converged  # what was held out has still been seen


def _with_room_for(largest: float, context: Context) -> Context:
    """An overflow must be found here: later it would look like a worker's fault."""
    precision = context.options.precision
    least, most = _FLOAT32_RANGE
    if largest > (most if precision == "float32" else _FLOAT64_MOST):
        way_out = ", or use float64" if precision == "float32" else ""
        raise Problem(f"a rating of {largest:g} would overflow; scale the ratings down{way_out}")
    if least <= largest <= most:
        return context
    return replace(context, workload=replace(context.workload, needs_float64=True))


def _without_padding_zeros(ratings: Ratings, context: Context) -> Ratings:
    """A full matrix that is mostly zeros is someone's way to write a sparse one."""
    matrix = ratings.matrix
    if not isinstance(matrix, np.ndarray):
        return ratings
    # With `binary` any zeros are: else every cell would be 1.
    most = matrix.size if context.options.binary else matrix.size / 2
    if context.options.objective != "explicit" and 0 < np.count_nonzero(matrix) < most:
        context.progress.note("the cells that are 0 count as not seen")
        return replace(ratings, matrix=csr_array(matrix))
    context.progress.note("every cell has a value, so recommendations leave out nothing as seen")
    return ratings


def _split(matrix: Sparse, share: float, seed: int) -> tuple[Sparse, Sparse]:
    count = round(share * matrix.nnz)
    if not 0 < count < matrix.nnz:
        raise Problem(
            f"holdout={share:g} of {matrix.nnz} entries leaves none to train or to test on"
        )
    held = np.arange(matrix.nnz) < count
    np.random.default_rng(seed).shuffle(held)

    def part(chosen: Array) -> Sparse:
        positions = np.flatnonzero(chosen)
        starts = np.searchsorted(positions, matrix.indptr).astype(matrix.indptr.dtype)
        return csr_array((matrix.data[positions], matrix.indices[positions], starts), matrix.shape)

    return part(~held), part(held)


def _ones_like(matrix: "Array | Sparse") -> "Array | Sparse":
    if isinstance(matrix, np.ndarray):
        return np.ones_like(matrix)
    return csr_array((np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), matrix.shape)


def _matched(initial: Parts, ratings: Ratings, context: Context) -> Factors | None:
    """The earlier model's factors in this dataset's rows; zeros where an id is new."""

    def carry(old_ids: Array, ids: Array, *arrays: Array) -> tuple[int, list[Array]]:
        _, old, new = np.intersect1d(old_ids, ids, assume_unique=True, return_indices=True)
        carried = [np.zeros((len(ids), *array.shape[1:])) for array in arrays]
        for target, source in zip(carried, arrays, strict=True):
            target[new] = source[old]
        return len(new), carried

    user_count, (users, user_biases) = carry(
        initial.user_ids, ratings.user_ids, initial.user_factors, initial.user_biases
    )
    item_count, (items, item_biases) = carry(
        initial.item_ids, ratings.item_ids, initial.item_factors, initial.item_biases
    )
    context.progress.note(
        f"the initial model knows {user_count:,} of the users and {item_count:,} of the items"
    )
    return Factors(users, items, user_biases, item_biases) if user_count or item_count else None
