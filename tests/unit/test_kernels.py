"""Holds the worker's sparse kernels to plain NumPy and SciPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.sparse import csr_array

from coded_als.base.errors import Problem, TooLarge
from coded_als.kernels import block as blocks
from coded_als.kernels import gradient_loop, sparse
from coded_als.kernels.block import Block
from coded_als.kernels.method import Method
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.solves import fixed_factor, solve_rows
from tests.support.processes import ROOT
from tests.support.row_solver import solve_densely

ROWS, COLUMNS = 31, 45
ONE = PanelRunner()
each_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.fixture(autouse=True)
def _many_panels(monkeypatch):
    monkeypatch.setattr(blocks, "_PANEL_MULTIPLICATIONS", 2000)


def normal(*shape, dtype=np.float64):
    return np.random.default_rng(shape).standard_normal(shape).astype(dtype)


def example(dtype=np.float64, *, valued=True):
    """Return a block and its dense matrix. Its rows have from 0 to 29 entries, the last none."""
    rng, dense = np.random.default_rng(0), np.zeros((ROWS, COLUMNS))
    for row, count in enumerate(rng.permutation(ROWS - 1)):
        ratings = rng.choice([-1, 0.5, 2, 3], count) if valued else 1
        dense[row, rng.choice(COLUMNS, count, replace=False)] = ratings
    r = csr_array(dense.astype(dtype))
    return Block(r.indptr.astype(np.int64), r.indices, r.data if valued else None, COLUMNS), dense


def received(array):
    """Return a copy that is read-only and unaligned, as a view of a message may be."""
    return np.frombuffer(b"." + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def assert_close(found, expected, dtype):
    assert (found.dtype, found.shape, found.flags.forc) == (dtype, expected.shape, True)
    tolerance = 1000 * np.finfo(dtype).eps * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def method(steps=2, alpha=None, nonnegative=False):
    values = {} if alpha is None else {"values": "confidences", "alpha": alpha}
    return Method(steps=steps, nonnegative=nonnegative, **values)


def solve(block=None, shards=None, guess=None, flat=None, runner=ONE, white=None, **settings):
    """Solve a small sound problem, with any of its parts replaced."""
    shards = [normal(COLUMNS, 3)] if shards is None else shards
    fixed = fixed_factor(shards, PanelRunner(2), has_bias=False, mean=0, white=white)
    penalties = np.ones(fixed.width) if flat is None else flat, np.zeros(fixed.width)
    back = settings.pop("back", None)
    block = example()[0] if block is None else block
    return solve_rows(block, fixed, guess, *penalties, runner, method(**settings), back)


@each_precision
@pytest.mark.parametrize("valued", [False, True])
@pytest.mark.parametrize("threads", [1, 2])
def test_products_match_dense_ones(dtype, valued, threads):
    (block, r), runner = example(dtype, valued=valued), PanelRunner(threads)
    for width in [*range(18), 22, 31, 32, 33, 64, 65, 300]:
        b, c = normal(COLUMNS, width, dtype=dtype), normal(width, ROWS, dtype=dtype).T
        u, v = normal(ROWS), normal(COLUMNS)
        assert_close(sparse.times(block, b, runner), r @ b, dtype)
        assert_close(sparse.transposed_times(block, c, runner), r.T @ c, dtype)
        assert_close(sparse.gram(block, b, None, runner), r.T @ r @ b, dtype)
        assert_close(sparse.gram(block, b, u, runner), r.T * u @ r @ b, dtype)
        assert_close(sparse.transposed_gram(block, c, None, runner), r @ r.T @ c, dtype)
        assert_close(sparse.transposed_gram(block, c, v, runner), r * v @ r.T @ c, dtype)


@pytest.mark.parametrize(("start", "stop"), [(0, ROWS), (5, 17), (9, 9), (ROWS - 1, ROWS)])
def test_rows_of_a_block_are_a_block_on_the_same_memory(start, stop):
    (block, r), b = example(), normal(COLUMNS, 3)
    part, r = block.rows(start, stop), r[start:stop]
    assert len(part) == stop - start
    assert np.shares_memory(part.columns, block.columns) == r.any()
    assert_close(sparse.gram(part, b, None, ONE), r.T @ r @ b, np.float64)
    assert np.array_equal(solve(part), solve(block)[start:stop])


@each_precision
@pytest.mark.parametrize("width", [1, 2, 7, 16, 17, 32, 33, 64, 65, 100])
@pytest.mark.parametrize("alpha", [None, 0.0, 2.5])
@pytest.mark.parametrize("has_bias", [False, True])
@pytest.mark.parametrize("whitened", [False, "beforehand", "in each sweep"])
def test_gradient_steps_match_textbook_ones(dtype, width, alpha, has_bias, whitened):
    raw = (normal(COLUMNS, width + 1, dtype=dtype) / width**0.5)[:, :-1]
    white = np.eye(width) + normal(width, width) / (4 * width) if whitened else np.eye(width)
    back = np.linalg.inv(white).T
    y, offsets = raw.astype(float), np.full(COLUMNS, 0.5)
    if has_bias:
        offsets += y[:, -1]
        y[:, -1] = 1
    shards = np.split(raw, [10, 10, 33])
    fixed = fixed_factor(
        shards,
        PanelRunner(2),
        has_bias=has_bias,
        mean=0.5,
        white=white if whitened else None,
        sweeps=0 if whitened == "in each sweep" else 1e9,
    )
    penalties = np.linspace(1, 4, width), np.linspace(0.2, 0, width)
    guess = normal(ROWS, width, dtype=dtype)
    for steps, threads, valued, given in (
        (1, 1, False, guess),
        (2, 2, True, None),
        (3, 2, True, guess),
    ):
        block, r = example(dtype, valued=valued)
        found = solve_rows(
            block, fixed, given, *penalties, PanelRunner(threads),
            method(steps, alpha), back if whitened else None,
        )  # fmt: skip
        start = np.zeros((ROWS, width)) if given is None else given @ back
        x, losses = solve_densely(r, y @ white, offsets, start, *penalties, steps, alpha)
        assert_close(found, np.c_[x @ white.T, losses], dtype)


def test_the_widest_factor_is_solved():
    (block, r), y, ones = example(), normal(COLUMNS, 4096) / 64, np.ones(4096)
    expected = solve_densely(r, y, np.zeros(COLUMNS), np.zeros((ROWS, 4096)), ones, 0, 2, None)
    assert_close(solve(block, [y]), np.column_stack(expected), np.float64)


@each_precision
@pytest.mark.parametrize("alpha", [None, 1.0])
def test_many_steps_without_a_penalty_do_not_blow_up(dtype, alpha):
    block, shards = example(dtype, valued=False)[0], [normal(COLUMNS, 40, dtype=dtype)]
    found = solve(block, shards, flat=np.zeros(40), steps=500, alpha=alpha)
    assert np.abs(found[:, :-1]).max() < 10
    assert np.abs(found[:, -1] + (0 if alpha is None else 2) * np.diff(block.starts)).max() < 1e-3


@each_precision
@pytest.mark.parametrize("width", [1, 5, 17])
@pytest.mark.parametrize("has_bias", [False, True])
@pytest.mark.parametrize(("valued", "threads"), [(False, 1), (True, 2)])
def test_nonnegative_solves_match_scipy(dtype, width, has_bias, valued, threads):
    (block, r), raw = example(dtype, valued=valued), normal(COLUMNS, width, dtype=dtype)
    found = solve_rows(
        block, fixed_factor([raw], ONE, has_bias=has_bias, mean=1.5),
        normal(ROWS, width, dtype=dtype),
        np.ones(width), np.full(width, 0.1), PanelRunner(threads),
        method(1, nonnegative=True),
    )  # fmt: skip
    y, offsets, lowest = raw.astype(float), np.full(COLUMNS, 1.5), np.zeros(width)
    if has_bias:
        offsets += y[:, -1]
        y[:, -1], lowest[-1] = 1, -np.inf
    for row, answer in zip(r, found, strict=True):
        rated = row != 0
        system = np.r_[y[rated], np.sqrt(1 + 0.1 * rated.sum()) * np.eye(width)]
        wanted = np.r_[(row - offsets)[rated], np.zeros(width)]
        best = lsq_linear(system, wanted, (lowest, np.inf), method="bvls")
        np.testing.assert_allclose(answer, [*best.x, 2 * best.cost], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("scale", [2.0**-80, 2.0**70])
def test_sums_of_squares_beyond_float32_are_taken_in_float64(nonnegative, scale):
    block = Block(np.array([0, 1]), np.zeros(1, np.int32), np.float32([scale]), 1)
    y = scale if nonnegative else 1  # one solver squares the factor, the other the residual
    found = solve(block, [np.float32([[y]])], flat=np.zeros(1), nonnegative=nonnegative)
    is_negligible = y * y < 1e-20  # coordinate descent leaves such a coordinate alone
    assert found[0].tolist() == [0 if is_negligible else scale / y, 0]


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_small_loss_survives_the_large_sums_that_cancel_to_it(nonnegative):
    ratings = np.tile(np.float32([4096, 4098]), 500)  # the square of their mean needs 25 bits
    block = Block(np.array([0, 1000]), np.arange(1000, dtype=np.int32), ratings, 1000)
    shards = [np.ones((1000, 1), np.float32)]
    found = solve(block, shards, flat=np.zeros(1), steps=1, nonnegative=nonnegative)
    np.testing.assert_allclose(found, [[4097, 1000]], rtol=1e-6)


def test_received_arrays_need_no_further_compiling():
    block, b, weights, guess = example()[0], normal(COLUMNS, 3), normal(ROWS), normal(ROWS, 3)
    product, solved = sparse.gram(block, b, weights, ONE), solve(block, [b], guess)
    loops = sparse._multiply, gradient_loop.solve_by_gradients
    versions = [len(loop.signatures) for loop in loops]
    block = Block(*map(received, (block.starts, block.columns, block.values)), COLUMNS)
    assert np.array_equal(sparse.gram(block, received(b), received(weights), ONE), product)
    assert np.array_equal(solve(block, [received(b)], received(guess)), solved)
    assert [len(loop.signatures) for loop in loops] == versions


def test_a_stopped_runner_starts_no_panel():
    runner = PanelRunner(2)
    runner.stop.set()
    assert not sparse.gram(example()[0], normal(COLUMNS, 3), None, runner).any()
    assert not solve(runner=runner).any()


def test_an_answer_beyond_the_memory_budget_is_refused():
    with pytest.raises(TooLarge):
        sparse.transposed_times(example()[0], normal(ROWS, 3), PanelRunner(memory=100))
    with pytest.raises(TooLarge):
        solve(runner=PanelRunner(memory=100))


@pytest.mark.parametrize(
    "change",
    [
        *({"starts": np.int64(s)} for s in ([], [1, 3], [0, 2], [0, 4, 3], [[0, 3]])),
        *({"columns": np.int32(c)} for c in ([0, 3, 1], [0, -1, 1], [0, 1], [[0, 1, 2]])),
        *({"values": v} for v in (np.ones(2), np.ones((3, 1)), np.ones(3, int), np.ones(3, "f2"))),
        *({"width": width} for width in (2, -1, 2**32)),
        {"starts": np.int32([0, 2, 3])},
        {"columns": np.int64([0, 2, 1])},
    ],
)
def test_an_unsound_block_is_refused(change):
    sound = {"starts": np.int64([0, 2, 3]), "columns": np.int32([0, 2, 1]), "values": None}
    with pytest.raises(Problem):
        Block(**sound | {"width": 3} | change)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda block: block.rows(-1, 2),
        lambda block: block.rows(3, 2),
        lambda block: block.rows(0, ROWS + 1),
        lambda block: sparse.times(block, normal(ROWS, 2), ONE),
        lambda block: sparse.times(block, normal(COLUMNS), ONE),
        lambda block: sparse.times(block, normal(COLUMNS, 2, dtype=np.float32), ONE),
        lambda block: sparse.transposed_times(block, normal(COLUMNS, 2), ONE),
        lambda block: sparse.gram(block, normal(ROWS, 2), None, ONE),
        lambda block: sparse.gram(block, normal(COLUMNS, 2), normal(COLUMNS), ONE),
        lambda block: sparse.transposed_gram(block, normal(COLUMNS, 2), None, ONE),
        lambda block: sparse.transposed_gram(block, normal(ROWS, 2), normal(ROWS), ONE),
        lambda _: solve(shards=[]),
        lambda _: solve(shards=[normal(COLUMNS)]),
        lambda _: solve(shards=[normal(COLUMNS - 1, 3)]),
        lambda _: solve(shards=[normal(COLUMNS, 0)]),
        lambda _: solve(shards=[normal(COLUMNS, 4097)]),
        lambda _: solve(shards=[normal(COLUMNS, 3, dtype=np.float32)]),
        lambda _: solve(shards=[normal(COLUMNS - 1, 3), normal(1, 4)]),
        lambda _: solve(guess=normal(ROWS, 4)),
        lambda _: solve(flat=np.ones(2)),
        lambda _: solve(flat=-np.ones(3)),
        lambda _: solve(white=np.eye(2)),
        lambda _: solve(guess=normal(ROWS, 3), white=np.eye(3)),
        lambda _: solve(guess=normal(ROWS, 3), white=np.eye(3), back=np.eye(2)),
        lambda _: solve(alpha=1.0, nonnegative=True),
    ],
)
def test_arrays_that_do_not_fit_are_refused(misuse):
    with pytest.raises(Problem):
        misuse(example()[0])


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.heavy
def test_all_of_this_holds_on_a_generic_processor_and_from_the_cache(tmp_path):
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": tmp_path, "NUMBA_DEBUG_CACHE": "1"}
    line = [sys.executable, "-m", "pytest", "-qs", "-m", "not slow", __file__]
    for compiles in True, False:
        done = subprocess.run(
            line, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout
        assert ("data saved" in done.stdout) == compiles
