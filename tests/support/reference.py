"""One-machine references, written from the definitions. They import nothing of the product."""

import numpy as np


def two_sided_als(ratings, rank, iterations, regularization=0.0, seed=0):
    """UVᵀ after alternating ridge regressions, starting from the shorter side's factor."""
    if ratings.shape[0] < ratings.shape[1]:
        return two_sided_als(ratings.T, rank, iterations, regularization, seed).T

    def regress(targets, fixed):
        normal = fixed.T @ fixed + regularization * np.eye(rank)
        return np.linalg.solve(normal, fixed.T @ targets.T).T

    v = np.random.default_rng(seed).standard_normal((ratings.shape[1], rank))
    for _ in range(iterations):
        u = regress(ratings, v)
        v = regress(ratings.T, u)
    return regress(ratings, v) @ v.T


def least_loss(ratings, rank, regularization=0.0):
    """The optimum of the full objective: the top singular values, shrunk by λ."""
    sigma = np.linalg.svd(ratings, compute_uv=False)
    kept = np.maximum(sigma[:rank] - regularization, 0)
    return (sigma**2).sum() - (kept**2).sum()


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def scores(model):
    return model.user_factors @ model.item_factors.T


def noise(rows, columns, seed=1):
    """Its flat spectrum keeps ALS from converging, so one wrong round shows in the result."""
    return np.random.default_rng(seed).standard_normal((rows, columns))


def paper_matrix():
    """The paper's experiment: 2400×1500, of rank 200 plus noise."""
    return noise(2400, 200, 1) @ noise(200, 1500, 2) + noise(2400, 1500, 3)


def assert_one_machine_result(client, job, ratings):
    """Wait for an `als` or `paper` job that runs all its iterations; give back its rounds."""
    job = client.wait(job, timeout=100)
    assert job.state == "succeeded", job.error
    spec = job.spec
    expected = two_sided_als(
        ratings, spec.rank, spec.max_iterations, spec.regularization or 0, spec.seed
    )
    assert relative_error(scores(client.download(job.model)), expected) < 1e-9
    return client.rounds(job)
