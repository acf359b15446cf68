"""What only a cluster does for each family. tests/test_families.py has the rest."""

from collections import Counter

import numpy as np
import pytest

from coded_als import ApiError, Client
from tests.support.objectives import (
    as_sparse,
    stars,
)
from tests.support.processes import frozen, killed, until, used
from tests.support.reference import assert_one_machine_result, noise, relative_error

RATINGS = stars()
KINDS = {
    "full, coded": {"scheme": "coded"},
    "full, replicated": {"scheme": "replicated"},
    "implicit": {"objective": "implicit", "regularization": 2},
    "explicit": {"objective": "explicit"},
    "non-negative": {"objective": "explicit", "nonnegative": True},
}
SHORT = {"rank": 4, "max_iterations": 4, "tolerance": 0}
LONG = [pytest.mark.slow, pytest.mark.heavy]
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@pytest.fixture(scope="module")
def lone_worker(shared_cluster):
    with Client(shared_cluster(1).url) as client:
        yield client


@every_kind
def test_the_factors_do_not_depend_on_who_answers(cluster, client, jittery, lone_worker, kind):
    def fit(client):
        model = client.fit(as_sparse(RATINGS), precision="float64", **SHORT, **kind)
        return np.vstack([model.user_factors, model.item_factors])

    alone = fit(lone_worker)
    assert relative_error(fit(jittery), alone) < 1e-9
    with frozen(cluster.workers[2:4]):
        assert relative_error(fit(client), alone) < 1e-9


@pytest.mark.parametrize(
    ("fault", "ratings"),
    [
        pytest.param(frozen, noise(70, 50), id="frozen, dense"),
        pytest.param(killed, as_sparse(noise(50, 70)), id="killed, sparse"),
        pytest.param(killed, noise(70, 50), id="killed, dense", marks=LONG),
        pytest.param(frozen, as_sparse(noise(50, 70)), id="frozen, sparse", marks=LONG),
    ],
)
def test_replicated_als_outruns_lost_workers_and_then_shuns_them(cluster, client, fault, ratings):
    options = {"rank": 5, "solver": "als", "scheme": "replicated", "tolerance": 0}
    job = client.submit(client.upload(ratings), max_iterations=80, **options)
    until(lambda: client.job(job).iteration > 3)
    with fault(cluster.workers[:2]):
        dense = ratings if isinstance(ratings, np.ndarray) else ratings.toarray()
        rounds = assert_one_machine_result(client, job, dense)
    assert all(record.decoded for record in rounds)
    victims = {worker.address for worker in cluster.workers[:2]}
    assert not victims & used(rounds[-1])
    # Each of their blocks goes straight to a sound holder, in the first volley.
    for record in rounds[-20:]:
        first = {a.block for a in record.answers if a.worker not in victims and a.asked < 0.02}
        assert first == set(range(7))


@pytest.mark.slow
def test_a_slow_worker_is_asked_first_again_once_it_recovers(cluster, client):
    options = KINDS["implicit"] | {"rank": 2, "tolerance": 0, "max_iterations": 10**5}
    job = client.submit(client.upload(as_sparse(RATINGS)), **options)
    victim = cluster.workers[0]

    def last_rounds():
        return client.rounds(job, offset=max(0, client.job(job).rounds - 3))

    def has_its_block_alone(record):
        asked = Counter(answer.block for answer in record.answers)
        return any(a.worker == victim.address and asked[a.block] == 1 for a in record.answers)

    until(lambda: client.job(job).rounds > 6)
    with frozen([victim]):
        until(
            lambda: all(
                len(r.answers) == 7 and victim.address not in used(r) for r in last_rounds()
            )
        )
    until(lambda: all(map(has_its_block_alone, last_rounds())))
    client.cancel(job)


@every_kind
@pytest.mark.workers(2)
def test_a_warm_start_goes_on_from_the_earlier_model_by_id(client, kind):
    cells = as_sparse(RATINGS)
    rows = [(f"u{u}", f"i{i}", r) for u, i, r in zip(cells.row, cells.col, cells.data, strict=True)]
    earlier = client.wait(client.submit(client.upload(rows), rank=4, **kind))
    # The new ids sort first, so every row of the factors moves.
    dataset = client.upload([*rows, ("a", "i1", 3.0), ("u1", "a", 3.0)])
    once = {"rank": 4, "max_iterations": 1} | kind
    cold, warm = (client.train(dataset, initial_model=m, **once) for m in (None, earlier.model))
    assert warm.loss < earlier.loss + 0.2 * (cold.loss - earlier.loss) + 18
    with pytest.raises(ApiError, match="has rank 4"):
        client.submit(dataset, rank=5, initial_model=earlier.model)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "implicit", "scheme": "coded"}, "cannot be coded"),
        ({"objective": "explicit", "user_damping": 0.5}, "user_damping is for objective=full"),
        ({"binary": True, "transform": "log"}, "leaves transform nothing to do"),
        ({"objective": "implicit", "spectral_power": 1}, "spectral_power is for objective=full"),
        ({"tune": {"goal": "rating"}, "alpha": 3}, "alpha is for objective=implicit"),
        ({"tune": {"goal": "rating"}, "objective": "full"}, "no objective for goal=rating"),
        ({"tune": {"gaol": "rating"}}, "tune.gaol: unknown field"),
        ({"alpha": 40}, "alpha is for objective=implicit"),
        ({"scheme": "replicated", "h": 2}, "need the coded scheme"),
    ],
)
@pytest.mark.workers(2)
def test_options_that_would_be_ignored_are_refused(http, options, words):
    assert words in http.post("/v1/jobs", json={"dataset": "any"} | options).json()["detail"]
