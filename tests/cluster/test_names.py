"""Names, datasets that extend another, the split by time, and pruning."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse import csr_array

from coded_als import ApiError, JobFailed
from coded_als.data.events import Events
from coded_als.training import holdouts
from tests.support.objectives import all_scores, as_sparse, stars
from tests.support.processes import command, frozen, metric, until

pytestmark = pytest.mark.workers(2)
HEADER = b"user,item,rating,timestamp\n"
MONDAY, TUESDAY = HEADER + b"9,x,1,50\n10,x,2,60\n10,y,3,70\n", HEADER + b"10,x,5,40\n2,z,4,80\n"
ENDLESS = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": 100_000}


@pytest.fixture
def name(client, request):
    """A name for this test alone, which is freed afterwards."""
    yield (name := f"shop-{abs(hash(request.node.name))}")
    for kind, move in ((client.datasets, client.name_dataset), (client.models, client.name_model)):
        if any(name in each.names for each in kind()):
            move(name, None)


@pytest.mark.parametrize("rule", [None, "latest", "sum", "max"])
def test_an_extension_equals_the_two_files_joined(client, name, rule):
    old = client.upload(MONDAY, name=name, duplicates=rule)
    new = client.upload(TUESDAY, extends=name, name=name)  # the rule carries over
    joined = client.upload(MONDAY + TUESDAY, duplicates=rule)
    assert client.entries(name).rows() == client.entries(joined).rows()
    assert (client.dataset(name).id, new.extends, new.has_times) == (new.id, old.id, True)
    assert client.entries(old).drop("time").rows() == [
        ("9", "x", 1),
        ("10", "x", 2),
        ("10", "y", 3),
    ]


def test_extensions_of_one_name_at_once_lose_nothing(client, name):
    client.upload(b"user,item\nann,x\n", name=name)
    with ThreadPoolExecutor(3) as pool:
        list(
            pool.map(
                lambda _: client.upload(b"user,item\nann,x\n", extends=name, name=name), range(3)
            )
        )
    assert client.entries(name).rows() == [("ann", "x", 4)]
    with pytest.raises(ApiError, match=r"counts rows.*value=none"):
        client.upload(MONDAY, extends=name, name=name)


def test_a_job_that_does_not_succeed_moves_nothing(client, name):
    client.fit(b"user,item,rating\nann,x,4\nbob,y,2\n", rank=1, name=name)
    before = client.dataset(name).id, client.model(name).id
    with pytest.raises(JobFailed, match="overflow"):
        client.refresh(name, b"user,item,rating\ncy,x,1e30\n")
    client.cancel(client.submit(name, name=name, **ENDLESS))
    assert (client.dataset(name).id, client.model(name).id) == before


@pytest.mark.parametrize("move", ["dataset", "model"])
def test_a_refresh_never_undoes_what_happened_meanwhile(cluster, client, name, move):
    other = client.succeeded(client.submit(client.upload(MONDAY), rank=1))
    client.fit(MONDAY, rank=1, name=name)
    with frozen(cluster.workers):
        options = {"rank": 1, "name": name, "dataset_name": name, "initial_model": name}
        job = client.submit(client.upload(TUESDAY, extends=name), **options)
        until(lambda: client.job(job).phase)
        getattr(client, f"name_{move}")(
            name, other.model if move == "model" else other.spec.dataset
        )
        before = client.dataset(name).id, client.model(name).id
    assert "send its file again" in client.wait(job, timeout=60).error
    assert (client.dataset(name).id, client.model(name).id) == before


def test_a_refused_item_table_or_other_columns_change_nothing(client, name):
    first = client.upload(b"5,x,ann\n", user=2, item=1, value=0, name=name)
    with pytest.raises(ApiError, match="took its users from the column '2'"):
        client.upload(b"4,7,3,1700000000\n", extends=name, name=name)
    with pytest.raises(ApiError, match="no id"):
        client.upload(MONDAY, extends=name, name=name, items=b"id,title\n1,Up\n")
    assert client.dataset(name).id == client.datasets()[0].id == first.id


def test_what_has_a_name_is_deleted_only_by_force(client, http, name):
    job = client.succeeded(client.submit(client.upload(MONDAY, name=name), rank=1, name=name))
    for kind, record in (("models", job.model), ("datasets", job.spec.dataset)):
        assert {http.delete(f"/v1/{kind}/{each}").status_code for each in (name, record)} == {409}
        assert http.delete(f"/v1/{kind}/{name}?force=true").status_code == 204
        assert http.get(f"/v1/{kind}/{name}").status_code == 404


@pytest.mark.parametrize("bad", ["a/b", "..", "a b", "x" * 65, "model_0123456789ab"])
def test_a_name_is_a_plain_word_and_unlike_an_id(http, bad):
    assert "a name is" in http.post("/v1/datasets", params={"name": bad}, content=MONDAY).text


def test_a_repeated_key_finds_its_job_after_the_name_has_moved(client, name):
    client.upload(MONDAY, name=name)
    job = client.wait(client.submit(name, rank=1, idempotency_key=name))
    client.upload(TUESDAY, name=name)
    assert client.submit(name, rank=1, idempotency_key=name).id == job.id


def test_an_initial_model_says_whom_the_new_one_will_lack(client, name):
    client.fit(MONDAY, rank=1, name=name)
    job = client.wait(client.submit(client.upload(TUESDAY), rank=1, initial_model=name))
    assert "lack 1 of the initial model's 2 users and 1 of its 2 items" in " ".join(job.notes)


def test_the_latest_split_keeps_back_each_users_most_recent_entries():
    rng = np.random.default_rng(0)
    matrix = csr_array(rng.random((300, 900)) < rng.random((300, 1)) ** 3)
    times = rng.permutation(matrix.nnz).astype(float)
    times[::50] = np.nan
    wanted = holdouts._latest_share(matrix, 0.2)
    holdouts._mark_latest(held := np.empty(matrix.nnz, bool), Events(matrix, times), wanted, 0)
    assert held.sum() == pytest.approx(0.2 * matrix.nnz, rel=0.01)
    for own, when in zip(
        *(np.split(a, matrix.indptr[1:-1]) for a in (held, np.nan_to_num(times, nan=-1))),
        strict=True,
    ):
        assert abs(own.sum() - 0.2 * len(own)) <= 1
        assert not own.any() or when[own].min() >= when[~own].max()


def test_holdout_and_tune_split_by_time_or_say_how_to_get_times(client):
    # Only the last day has the item "new", so a model that never saw that day cannot know it.
    rows = [
        f"{u},{(u + day) % 9 if day < 4 else 'new'},1,2024-01-0{day + 1}\n"
        for u in range(40)
        for day in range(5)
    ]
    dataset = client.upload(HEADER + "".join(rows).encode())
    for search in ({}, {"tune": {"trials": 2}}):
        metrics = client.train(dataset, rank=2, holdout=0.2, split="latest", **search).metrics
        assert (metrics.rows, metrics.unknown_rows) == (0, 40)
    with pytest.raises(ApiError, match=r"time set to its column.*split=random"):
        client.submit(client.upload(b"user,item\nann,x\n"), holdout=0.2, split="latest")


@pytest.mark.parametrize("objective", ["full", "implicit"])
def test_a_short_job_ends_beside_a_long_one_with_the_result_that_it_has_alone(client, objective):
    dataset = client.upload(as_sparse(stars(90, 60)))
    options = {"objective": objective, "rank": 3, "precision": "float64", "max_iterations": 5}
    alone = client.train(dataset, **options)
    endless = client.submit(dataset, **ENDLESS | {"objective": objective, "seed": 1})
    until(lambda: client.job(endless).rounds)
    beside = client.train(dataset, **options)
    assert client.cancel(endless).state == "cancelled"
    np.testing.assert_allclose(all_scores(beside), all_scores(alone), atol=1e-9)


@pytest.mark.slow
def test_prune_spares_what_is_named_new_or_in_use(cluster, client, name, tmp_path):
    (path := tmp_path / "monday.csv").write_bytes(MONDAY)
    old, named, newest = (
        client.succeeded(client.submit(client.upload(path), rank=1)) for _ in range(3)
    )
    client.name_model(name, named.model)
    running = client.submit(client.upload(path), **ENDLESS)
    assert not client.prune(older_than_days=1).models
    planned = client.prune(keep=1, dry_run=True)
    assert (old.model in planned.models, newest.model in planned.models) == (True, False)
    assert client.model(old.model).size_bytes > 0
    used = metric(cluster.master, 'disk_bytes{kind="models"}')
    pruned = command("prune", "--older-than", "0s", "--keep", 1, "--json", "--url", client.url)
    assert json.loads(pruned.stdout) == planned.model_dump()
    assert {model.id for model in client.models()} == {named.model, newest.model}
    assert {d.id for d in client.datasets()} == {named.spec.dataset, running.spec.dataset}
    assert {job.id for job in client.jobs()} == {named.id, newest.id, running.id}
    assert 0 < metric(cluster.master, 'disk_bytes{kind="models"}') < used
    assert client.dataset(named.spec.dataset).file_name == "monday.csv"
    assert client.download(newest.model).history(10).items == ["y", "x"]  # its dataset has gone
    client.cancel(running)
