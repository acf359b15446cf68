"""Ratings that do not fit the master's memory give the same results as those that do."""

import operator
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import coded_als
from coded_als import Client
from coded_als.api import ReadOptions
from coded_als.base.scratch import Scratch
from coded_als.data.synthetic import generate
from coded_als.loopback.cluster import Cluster
from coded_als.reading import ReadContext, extended, read, read_alike
from coded_als.schema.limits import ReadLimits
from tests.input.conftest import rows_of
from tests.support.objectives import all_scores
from tests.support.processes import until
from tests.support.reference import relative_error


@pytest.fixture
def _tiny(monkeypatch):
    """Makes a few hundred entries too many, wherever memory is limited."""
    monkeypatch.setattr("coded_als.reading.context.entries_in_memory", lambda _: 300)
    monkeypatch.setattr("coded_als.reading.formats.frames._BATCH_CELLS", 700)
    monkeypatch.setattr("coded_als.data.baskets._PANEL_EVENTS", 500)
    monkeypatch.setattr("coded_als.data.baskets._PANEL_BYTES", 64)
    for module in ("base.scratch", "reading.entries", "data.sparse", "evaluation.metrics"):
        monkeypatch.setattr(f"coded_als.{module}.PANEL_ENTRIES", 128)


def events(seed, ids):
    """Shuffled rows with many repeated pairs, some of equal times."""
    rng, count = np.random.default_rng(seed), 3000
    users = rng.zipf(1.3, count) % 90
    names = {"numbers": users, "text": [f"u{user}" for user in users]}
    names["numbers, then text"] = [*map(str, users[:2000]), *names["text"][2000:]]
    columns = {"user": names[ids], "item": rng.integers(0, 40, count)}
    columns |= {
        "rating": rng.integers(1, 6, count),
        "timestamp": 10**9 + rng.integers(0, 50, count),
        "order": [f"№{n}" if n else None for n in rng.integers(0, 30, count)],
    }
    return pl.DataFrame(columns)


def as_frame(ratings):
    return pl.concat(ratings.frames()).with_columns(timestamp=ratings.times).sort("user", "item")


@pytest.mark.usefixtures("_tiny")
@pytest.mark.parametrize("ids", ["numbers", "text", "numbers, then text"])
@pytest.mark.parametrize("rule", ["last", "latest", "sum", "mean", "max"])
def test_reading_and_extending_on_disk_settle_repeats_as_polars_does(tmp_path, ids, rule):
    options, limits, parts = (
        ReadOptions(duplicates=rule),
        ReadLimits(),
        [events(0, ids), events(1, ids)],
    )
    parts[1].write_parquet(tmp_path / "more.parquet")
    old, reading, _ = read(parts[0], ReadContext(options, limits, tmp_path, memory=1))
    context = ReadContext(options, limits, tmp_path, memory=1, earlier=reading)
    both = extended(old, *read_alike(old, tmp_path / "more.parquet", context), context.fresh())

    def settled(rows):
        rows = rows.sort("timestamp", maintain_order=True) if rule == "latest" else rows
        value = getattr(pl.col("rating").cast(float), "last" if rule == "latest" else rule)()
        time = pl.col("timestamp").last() if rule == "last" else pl.col("timestamp").max()
        return rows.group_by(pl.col("user", "item").cast(str)).agg(value, time).sort("user", "item")

    for ratings, expected in [
        (old, settled(parts[0])),
        (both, settled(pl.concat(parts))),
    ]:
        assert_frame_equal(
            as_frame(ratings), expected.rename({"rating": "value"}), check_dtypes=False
        )
        assert ratings.matrix.has_canonical_format
    every = pl.concat(parts).with_columns(pl.col("user", "item").cast(str))
    by_pair = operator.itemgetter(0, 1)  # the sort is stable, so it keeps the order of arrival
    assert sorted(rows_of(both), key=by_pair) == sorted(every.rows(), key=by_pair)
    assert len(both.events.basket_ids) == every.drop_nulls().n_unique(["user", "order"])
    assert old.matrix.dtype == ("float64" if rule == "mean" else "float32")
    assert [path.name for path in tmp_path.iterdir()] == ["more.parquet"]


@pytest.mark.parametrize(
    "options",
    [
        {"user_damping": 0.5, "transform": "log", "holdout": 0.2},
        {"objective": "implicit", "regularization": 1, "holdout": 0.2, "split": "latest"},
        {"objective": "explicit", "tune": {"goal": "rating", "trials": 2}},
    ],
    ids=str,
)
def test_training_by_panels_changes_no_result(request, monkeypatch, tmp_path, ratings_csv, options):
    frame, options = ratings_csv, options | {"rank": 4, "precision": "float64"}
    expected = coded_als.fit(frame, **options)
    request.getfixturevalue("_tiny")
    honest = coded_als.jobs.local.run_job
    monkeypatch.setattr(
        "coded_als.jobs.local.run_job",
        lambda ratings, *rest, **more: honest(
            replace(ratings, scratch=Scratch(tmp_path, 300)), *rest, **more
        ),
    )
    found = coded_als.fit(frame, **options)
    assert relative_error(all_scores(found), all_scores(expected)) < 1e-9
    for name in ("ndcg", "rmse", "rows", "users") if expected.metrics else ():
        assert getattr(found.metrics, name) == pytest.approx(getattr(expected.metrics, name))


@pytest.mark.slow
def test_a_master_reads_and_trains_on_more_than_its_room(tmp_path):
    generate(20_000, 2000, 6_000_000).write_csv(tmp_path / "ratings.csv")
    frame = pl.read_csv(tmp_path / "ratings.csv").sample(fraction=1, shuffle=True, seed=0)
    frame.write_parquet(tmp_path / "ratings.parquet")
    with Cluster(2) as roomy:
        workers = ",".join(worker.address for worker in roomy.workers)
        settings = {"MEMORY_BUDGET": "250MiB", "WORKERS": workers}
        with Cluster(0, settings=settings) as tight, Client(tight.url) as client:
            dataset = client.upload(tmp_path / "ratings.parquet")
            for objective in ("full", "implicit"):
                options = {"objective": objective, "rank": 8, "max_iterations": 2, "holdout": 0.01}
                found, expected = client.train(dataset, **options), coded_als.fit(frame, **options)
                assert found.loss == pytest.approx(expected.loss, rel=1e-4)
                assert found.metrics.ndcg == pytest.approx(expected.metrics.ndcg, abs=2e-3)
            assert not list((tight.data_dir / ".scratch").iterdir())


@pytest.mark.slow
def test_a_disk_that_fills_while_entries_spill_gives_507_and_keeps_nothing(small_disk):
    # The file is small, and each of its columns takes more than the disk once it is read.
    rows = pl.select(user=pl.int_range(6_000_000) // 1000, item=pl.int_range(6_000_000) % 1000)
    settings = {"MEMORY_BUDGET": "250MiB", "DATA_DIR": small_disk}
    with Cluster(0, settings=settings) as cluster, Client(cluster.url) as client:
        free = shutil.disk_usage(small_disk).free
        with pytest.raises(coded_als.ApiError, match="disk is full") as refusal:
            client.upload(rows)
        assert refusal.value.status == 507
        until(lambda: shutil.disk_usage(small_disk).free > free - (1 << 20))
        assert client.upload(rows.head(1000)).entries == 1000
