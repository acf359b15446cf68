"""Quality on every fifth row of a ratings file, beside the library `implicit`.

The bounds are those for MovieLens' ml-latest-small: `make bench ARGS="quality --ratings FILE"`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from benchmarks.harness import Figure, Setup
from benchmarks.peers import fit_implicit, with_factors
from benchmarks.split import Split
from coded_als import Client, local_cluster

# The best settings found by hand for ranking MovieLens.
_DAMPED: dict[str, Any] = {"rank": 64, "binary": True, "user_damping": 0.5, "item_damping": 0.25}
_IMPLICIT: dict[str, Any] = {
    "objective": "implicit",
    "rank": 64,
    "binary": True,
    "regularization": 20,
    "alpha": 2,
}


def measure(setup: Setup) -> Iterator[Figure]:
    split = Split(setup.ratings_file())
    is_reference = split.train.height == 80_669
    with local_cluster(3) as url, Client(url) as client:
        dataset = client.upload(split.train)

        def figure(what: str, metric: str, options: dict[str, Any], **bounds: Any) -> Figure:
            found = split.evaluate(client.train(dataset, **options))
            detail = f"most popular {getattr(found.popular, metric):.3f}"
            value = getattr(found, metric)
            return Figure(
                f"{what}: {metric}", value, detail=detail, **bounds if is_reference else {}
            )

        yield figure("full, defaults", "ndcg", {})
        yield figure("full, rank 64, binary, damped", "ndcg", _DAMPED, at_least=0.365)
        yield figure("implicit, defaults", "ndcg", {"objective": "implicit"})
        yield figure("explicit, defaults", "rmse", {"objective": "explicit"}, at_most=0.845)
        yield figure("explicit, no biases", "rmse", {"objective": "explicit", "biases": False})
        yield figure(
            "explicit, non-negative", "rmse", {"objective": "explicit", "nonnegative": True}
        )

        yield _rounds_to_the_optimum(client, setup)

        ours, theirs = [], []
        for seed in range(setup.repeats):
            model = client.train(dataset, seed=seed, max_iterations=15, tolerance=0, **_IMPLICIT)
            peer = fit_implicit(split.matrix(model, binary=True), model.options, iterations=15)[1]
            ours.append(split.evaluate(model).ndcg or 0)
            theirs.append(split.evaluate(with_factors(model, peer)).ndcg or 0)
    mine, peers = sum(ours) / len(ours), sum(theirs) / len(theirs)
    detail = f"{mine:.4f} against {peers:.4f}, means over seeds"
    yield Figure(
        "implicit: ndcg's distance from the library's", abs(mine - peers), 0.005, detail=detail
    )


def _rounds_to_the_optimum(client: Client, setup: Setup) -> Figure:
    """On the whole file at rank 64: the most over the seeds."""
    dataset = client.upload(setup.ratings_file())
    entries = client.entries(dataset).with_columns(pl.col("user", "item").rank("dense"))
    sides = sorted((entries[side].to_numpy() for side in ("user", "item")), key=np.max)
    matrix = csr_array((entries["value"].to_numpy().astype(float), (sides[0], sides[1])))
    least = np.linalg.eigvalsh((matrix @ matrix.T).toarray())[:-64].sum()

    def rounds(seed: int) -> int:
        options: dict[str, Any] = {"rank": 64, "tolerance": 0, "seed": seed}
        losses = (client.train(dataset, max_iterations=n, **options).loss for n in range(1, 100))
        return next(n for n, loss in enumerate(losses, 1) if loss <= (1 + 1e-4) * least)

    most = max(map(rounds, range(setup.repeats)))
    return Figure("rounds to within 1e-4 of the least loss, rank 64", most, at_most=8)
