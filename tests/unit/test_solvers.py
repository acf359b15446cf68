import numpy as np
import pytest

from master_service.training.solvers.algebra import balance
from master_service.training.solvers.als import Loss, als_step
from master_service.training.solvers.products import Products
from tests.support.reference import least_loss, noise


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
