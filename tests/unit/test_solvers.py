import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from coded_als.factorizations.full.als import Loss, als_step, balance, finish
from coded_als.factorizations.full.krylov import Lanczos
from coded_als.factorizations.full.sizes import block_width
from coded_als.solvers.basis import Basis
from master_service.backend.gram import form_gram
from tests.support.products import LocalProducts
from tests.support.reference import least_loss, noise, relative_error


@pytest.mark.parametrize("regularization", [0, 2.0])
def test_als_descends_to_the_least_loss(regularization):
    ratings = noise(40, 15)
    b, losses = noise(15, 4), []
    for _ in range(500):
        b, loss = als_step(LocalProducts(ratings), b, Loss((ratings**2).sum(), regularization))
        losses.append(loss)
    assert np.all(np.diff(losses) < 1e-9)
    assert losses[-1] == pytest.approx(least_loss(ratings, 4, regularization), rel=1e-9)


def balanced(u, v):
    return balance(u.copy(), v, u.T @ u, v.T @ v)


def test_balancing_keeps_the_product_and_undoes_any_mixing():
    u, v, mix = noise(30, 4, 1), noise(20, 4, 2), noise(4, 4, 3)
    left, right, sigma = balanced(u, v)
    np.testing.assert_allclose(left @ right.T, u @ v.T, atol=1e-12)
    np.testing.assert_allclose(sigma, np.linalg.svd(u @ v.T, compute_uv=False)[:4])
    for factor in (left, right):
        np.testing.assert_allclose(factor.T @ factor, np.diag(sigma), atol=1e-10)
    np.testing.assert_allclose(balanced(u @ mix, v @ np.linalg.inv(mix).T)[1], right, atol=1e-9)


SPECTRA = {
    "flat": noise(200, 150),
    "steep": noise(200, 150) * np.geomspace(1, 1e-3, 150),
    "repeated": np.kron(np.eye(10), np.ones((3, 2))),
    "low rank": noise(50, 2) @ noise(2, 40, 2),
    "narrow": noise(50, 7),
}


@pytest.mark.parametrize(("precision", "accuracy"), [("float64", 1e-9), ("float32", 1e-5)])
@pytest.mark.parametrize("regularization", [0, 2.0])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_krylov_reaches_the_least_loss_in_bounded_memory(
    spectrum, regularization, precision, accuracy
):
    ratings, rank = SPECTRA[spectrum].astype(precision), 5
    total = float((ratings.astype(float) ** 2).sum())
    products, loss = LocalProducts(ratings), Loss(total, regularization, precision)
    lanczos = Lanczos(products, ratings.shape[1], rank, loss, seed=0)
    state = lanczos.start(noise(ratings.shape[1], rank))
    for _ in range(60):  # several restarts
        state, estimate = lanczos.step(state)
        assert len(state["T"]) <= 64
    u, v, _, _ = finish(products, lanczos.factor(state), loss)
    u, v = u.astype(float), v.astype(float)
    reached = ((ratings - u @ v.T) ** 2).sum() + regularization * ((u**2).sum() + (v**2).sum())
    least = least_loss(ratings.astype(float), rank, regularization)
    assert [estimate, reached] == pytest.approx([least, least], abs=accuracy * total)


def test_krylov_needs_a_fraction_of_the_products_that_als_does():
    ratings = SPECTRA["flat"]
    products, loss = LocalProducts(ratings), Loss((ratings**2).sum(), 0)
    target = (1 + 1e-4) * least_loss(ratings, 10)
    lanczos = Lanczos(products, 150, 10, loss, seed=0)
    state, b = lanczos.start(noise(150, 10)), noise(150, 10)
    for _ in range(15):
        state, value = lanczos.step(state)
        for _ in range(3):
            b, als_value = als_step(products, b, loss)
        if value < target:
            break
    assert value < target < als_value


WIDE_SPECTRA = {
    "flat": noise(1100, 900),
    "power law": noise(1100, 900) / np.arange(1, 901) ** 0.5,
    "low rank": noise(400, 90) @ noise(90, 300, 2),
    # More copies of the largest singular value than a block is wide.
    "repeated": scipy.linalg.block_diag(70 * np.eye(100), noise(900, 800)),
}


def losses_by_iteration(ratings, rank, width, iterations, precision="float64"):
    """The loss of the factors that a job would hand back after each iteration."""
    products = LocalProducts(ratings.astype(precision))
    loss = Loss((ratings**2).sum(), 0, precision)
    lanczos = Lanczos(products, ratings.shape[1], rank, loss, seed=0)
    state = lanczos.start(noise(ratings.shape[1], width))
    for _ in range(iterations):
        state, _ = lanczos.step(state)
        u, v, _, _ = finish(products, lanczos.factor(state), loss)
        yield ((ratings - u @ v.T) ** 2).sum()


@pytest.mark.parametrize(
    ("spectrum", "rank"),
    [
        ("low rank", 150),
        ("repeated", 128),
        pytest.param("flat", 128, marks=pytest.mark.slow),
        pytest.param("power law", 150, marks=pytest.mark.slow),
    ],
)
def test_narrow_blocks_reach_the_least_loss_and_lag_no_iteration(spectrum, rank):
    ratings = WIDE_SPECTRA[spectrum]
    total, least = (ratings**2).sum(), least_loss(ratings, rank)
    narrow = np.array([*losses_by_iteration(ratings, rank, block_width(rank), 12, "float32")])
    assert narrow[-1] == pytest.approx(least, abs=1e-4 * total)
    if spectrum != "repeated":  # there the narrow blocks must first notice the copies
        wide = np.array([*losses_by_iteration(ratings, rank, rank, 4)])
        assert (narrow[:4] <= wide + 1e-5 * total).all()


def test_a_state_that_was_handed_out_survives_the_next_step_and_a_checkpoint(tmp_path):
    ratings = SPECTRA["flat"]
    solvers = [
        Lanczos(LocalProducts(ratings), 150, 20, Loss((ratings**2).sum(), 0), 0) for _ in range(2)
    ]
    solvers[0]._capacity = solvers[1]._capacity = 60  # so that every later step restarts
    state = solvers[0].start(noise(150, 20))
    for _ in range(6):
        before, (state, loss) = state, solvers[0].step(state)
        np.savez(tmp_path / "saved.npz", **before)
        with np.load(tmp_path / "saved.npz") as file:
            assert solvers[1].step(dict(file))[1] == pytest.approx(loss, rel=1e-12)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("spectrum", WIDE_SPECTRA)
def test_skipping_projections_loses_neither_orthogonality_nor_loss(
    spectrum, precision, monkeypatch
):
    ratings, projected, honest = WIDE_SPECTRA[spectrum], [], Basis.project_out
    monkeypatch.setattr(Basis, "project_out", lambda *given: projected.append(1) or honest(*given))
    loss, found = Loss((ratings**2).sum(), 0, precision), []
    for least in (np.inf, 0):
        monkeypatch.setattr("coded_als.factorizations.full.drift._LARGE_BASIS", least)
        lanczos = Lanczos(LocalProducts(ratings.astype(precision)), ratings.shape[1], 16, loss, 0)
        state, projected[:] = lanczos.start(noise(ratings.shape[1], 16)), []
        for _ in range(30):  # several restarts
            state, _ = lanczos.step(state)
        b = np.linalg.qr(lanczos.factor(state).astype(float))[0]
        found.append((((ratings @ b) ** 2).sum(), len(projected)))
    q, epsilon = state["Q0"].astype(float), float(np.finfo(precision).eps)
    assert np.abs(q.T @ q - np.eye(q.shape[1])).max() < 5000 * epsilon
    assert found[1][0] == pytest.approx(found[0][0], rel=100 * epsilon)
    assert spectrum == "low rank" or found[1][1] < 0.7 * found[0][1]


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("way", ["dense", "panels", "pairs"])
def test_every_way_to_form_d_gives_it(way, precision, monkeypatch):
    monkeypatch.setattr("master_service.backend.gram.is_faster_by_pairs", lambda *_: way == "pairs")
    ratings = noise(300, 530) * (noise(300, 530, 2) > 1)
    ratings[7], ratings[:, 300] = 0, 0
    d = form_gram(ratings if way == "dense" else scipy.sparse.csc_array(ratings), precision)
    assert d.dtype == precision
    assert relative_error(d, ratings.T @ ratings) < 10 * np.finfo(precision).eps
