import numpy as np
import pytest
import scipy.sparse

from master_service.training.products.gram import form_gram
from master_service.training.products.local import Products
from master_service.training.solvers.algebra import balance
from master_service.training.solvers.als import Loss, als_step, other_factor
from master_service.training.solvers.krylov import krylov_factor, krylov_start, krylov_step
from tests.support.reference import least_loss, noise, relative_error


@pytest.mark.parametrize("regularization", [0, 2.0])
def test_als_descends_to_the_least_loss(regularization):
    ratings = noise(40, 15)
    b, losses = noise(15, 4), []
    for _ in range(500):
        b, loss = als_step(Products(ratings), b, Loss((ratings**2).sum(), regularization))
        losses.append(loss)
    assert np.all(np.diff(losses) < 1e-9)
    assert losses[-1] == pytest.approx(least_loss(ratings, 4, regularization), rel=1e-9)


def test_balancing_keeps_the_product_and_undoes_any_mixing():
    u, v, mix = noise(30, 4, 1), noise(20, 4, 2), noise(4, 4, 3)
    left, right, sigma = balance(u, v)
    np.testing.assert_allclose(left @ right.T, u @ v.T, atol=1e-12)
    np.testing.assert_allclose(sigma, np.linalg.svd(u @ v.T, compute_uv=False)[:4])
    for factor in (left, right):
        np.testing.assert_allclose(factor.T @ factor, np.diag(sigma), atol=1e-10)
    np.testing.assert_allclose(balance(u @ mix, v @ np.linalg.inv(mix).T)[1], right, atol=1e-9)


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
    products, loss = Products(ratings, precision), Loss(total, regularization, precision)
    state = krylov_start(noise(ratings.shape[1], rank), precision)
    for _ in range(60):  # several restarts
        state, estimate = krylov_step(products, state, rank, loss)
        assert len(state["T"]) <= 64
    u, v, _ = balance(other_factor(products, b := krylov_factor(state, rank, loss), loss)[0], b)
    reached = ((ratings - u @ v.T) ** 2).sum() + regularization * ((u**2).sum() + (v**2).sum())
    least = least_loss(ratings.astype(float), rank, regularization)
    assert [estimate, reached] == pytest.approx([least, least], abs=accuracy * total)


def test_krylov_needs_a_fraction_of_the_products_that_als_does():
    ratings = SPECTRA["flat"]
    products, loss = Products(ratings), Loss((ratings**2).sum(), 0)
    target = (1 + 1e-4) * least_loss(ratings, 10)
    state, b = krylov_start(noise(150, 10), "float64"), noise(150, 10)
    for _ in range(15):
        state, value = krylov_step(products, state, 10, loss)
        for _ in range(3):
            b, als_value = als_step(products, b, loss)
        if value < target:
            break
    assert value < target < als_value


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("way", ["dense", "panels", "pairs"])
def test_every_way_to_form_d_gives_it(way, precision, monkeypatch):
    monkeypatch.setattr(
        "master_service.training.products.gram.is_faster_by_pairs", lambda *_: way == "pairs"
    )
    ratings = noise(300, 530) * (noise(300, 530, 2) > 1)
    ratings[7], ratings[:, 300] = 0, 0
    d = form_gram(ratings if way == "dense" else scipy.sparse.csc_array(ratings), precision)
    assert d.dtype == precision
    assert relative_error(d, ratings.T @ ratings) < 10 * np.finfo(precision).eps
