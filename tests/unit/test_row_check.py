"""The worker's own kernel must pass the master's check of its rows, and wrong rows must not."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from coded_als.api import JobOptions
from coded_als.factorizations import objective_of
from coded_als.factorizations.explicit.trainer import RatingProblem
from coded_als.factorizations.implicit.trainer import ConfidenceProblem
from coded_als.kernels.runner import PanelRunner
from coded_als.solvers.algebra import whitening
from coded_als.solvers.row_check import RowCheck
from common.messages import Solve
from master_service.cluster.schemes.checks import gram_discrepancy, secret
from worker_service import tasks

KINDS = {
    "implicit": {"objective": "implicit", "alpha": 40},
    "explicit": {"objective": "explicit", "biases": False},
    "biased": {"objective": "explicit"},
    "nonnegative": {"objective": "explicit", "nonnegative": True},
}


def problem_of(kind):
    objective = objective_of(JobOptions(**KINDS[kind]))
    if kind == "implicit":
        return ConfidenceProblem(objective, "float64")
    return RatingProblem(objective, mean=3.5, unit=1)


def half_steps(ratings, kind, precision, rank, steps, penalty, count):
    """Alternate with the worker's kernel. Yield a check, its inputs, and the answer."""
    rng, problem = np.random.default_rng(0), problem_of(kind)
    method = dict(problem.method) | {"steps": steps}
    sides = [csr_array(ratings.astype(precision)), csr_array(ratings.T.astype(precision))]
    fixed, guess = rng.normal(0, 0.1, (ratings.shape[1], rank)).astype(precision), None
    for number in range(count):
        side = sides[number % 2]
        arrays = {"flat": np.zeros(rank), "per_entry": np.full(rank, penalty)}
        if kind == "implicit":
            gram = fixed.T.astype(float) @ fixed + penalty * np.eye(rank)
            white, back = whitening(gram, precision)
            arrays = {"white": white, "back": back, "flat": np.ones(rank)}
            arrays["per_entry"] = penalty * (white**2).sum(axis=0)
        arrays = {name: array.astype(precision) for name, array in arrays.items()}
        kernel = Solve(width=side.shape[1], gram_rows=rank, **method)
        inputs = {"starts": side.indptr.astype(np.int64), "columns": side.indices}
        inputs |= {"values": side.data, "fixed-0": fixed}
        inputs |= {} if guess is None else {"guess-0": guess}
        answer = tasks.apply(kernel, inputs | arrays, {}, PanelRunner())
        starts = np.zeros((side.shape[0], rank)) if guess is None else guess
        counts = np.diff(side.indptr)
        some = np.flatnonzero(counts)[:12]
        entries = side[some]
        rows = counts[some], fixed[entries.indices], entries.data, starts[some], answer[some]
        yield RowCheck(kernel, arrays, problem.terms), rows, answer
        fixed, guess = np.ascontiguousarray(answer[:-rank, :-1]), fixed


def awkward_ratings():
    """Ratings whose rounding errors pile up, cancel, or sit in one place."""
    rng = np.random.default_rng(1)
    seen = rng.random((60, 40)) < 0.3
    stars = rng.integers(1, 6, seen.shape) * seen
    yield stars
    yield stars * 1e5
    yield stars * 1e-4
    yield (stars + 1e4) * seen
    yield np.minimum(rng.pareto(0.5, seen.shape), 1e6) * seen
    yield rng.normal(size=seen.shape) * seen
    yield np.eye(30)
    yield np.full((3, 4000), 0.1)


def worst_discrepancy(ratings, *settings):
    worst = 0
    for check, rows, answer in half_steps(ratings, *settings):
        solved, gram = np.split(answer, [1 - answer.shape[1]])
        vectors, y = solved[:, :-1], secret(len(gram)).astype(gram.dtype)
        each = [gram_discrepancy(gram[:, :-1], y, vectors @ y @ vectors, len(solved))]
        each += [*check.discrepancies(*rows)]
        worst = np.max([worst, *each])
    return worst


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("kind", KINDS)
def test_rounding_alone_stays_well_inside_the_allowance(kind, precision):
    for ratings in awkward_ratings():
        for rank, steps, penalty in [(2, 1, 0.1), (17, 3, 0.05), (17, 40, 0), (48, 3, 1e-6)]:
            if kind != "nonnegative" or rank * ratings.size < 50_000:
                assert worst_discrepancy(ratings, kind, precision, rank, steps, penalty, 6) < 0.5


@pytest.mark.parametrize(("precision", "error"), [("float32", 0.25), ("float64", 1e-5)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_vector_loss_or_rating_is_caught_even_near_convergence(kind, precision, error):
    for check, rows, _ in half_steps(next(awkward_ratings()), kind, precision, 8, 3, 0.1, 30):
        counts, fixed, ratings, guesses, answers = rows
        for part in (slice(-1), -1):
            wrong = answers.copy()
            wrong[::2, part] *= 1 + error
            found = check.discrepancies(counts, fixed, ratings, guesses, wrong)
            assert found[::2].min() > 1 > found[1::2].max()
        # Under `implicit` a rating is only a weight, so it shows less in the loss.
        others = ratings * (1 + 4 * error)
        assert check.discrepancies(counts, fixed, others, guesses, answers).min() > 1


def test_a_row_that_was_not_improved_is_caught_though_its_loss_is_true():
    [(check, rows, _)] = half_steps(next(awkward_ratings()), "explicit", "float32", 8, 3, 0.1, 1)
    counts, _, ratings, zeros, _ = rows
    losses = [part @ part for part in np.split(ratings, counts.cumsum()[:-1])]
    assert check.discrepancies(*rows[:-1], np.column_stack([zeros, losses])).min() > 1


def test_an_overflow_in_the_masters_own_float32_blames_no_worker():
    arrays = {"flat": np.zeros(1, "float32"), "per_entry": np.zeros(1, "float32")}
    fixed, exact = np.float32([[2.0**70]]), np.float32([[2.0**-70, 0]])  # y² overflows; y·x is 1
    rows = np.array([1]), fixed, np.float32([1]), exact[:, :1], exact
    assert (
        RowCheck(Solve(steps=1), arrays, problem_of("explicit").terms).discrepancies(*rows).max()
        <= 1
    )
