"""The guard knows rows that were added before, and says which checks it could not make."""

import time

import polars as pl
import pytest

from coded_als.guard.repeated_rows import row_digest
from coded_als.reading import read_here
from coded_als.schema.datasets import UploadQuery
from coded_als.schema.limits import ReadLimits
from master_service.storage.ingest import ingest
from tests.refreshing.days import first_and_days

FIRST, DAYS = first_and_days(3)


def timed(frame, day):
    return frame.with_columns(timestamp=1_700_000_000 + 86_400 * day + pl.int_range(pl.len()))


@pytest.fixture
def add(tmp_path):
    """Stores a frame as the master's reader does, on top of any earlier dataset."""

    def add(frame, base=None, form="csv", **options):
        folder = tmp_path / str(len([*tmp_path.iterdir()]))
        folder.mkdir()
        getattr(frame, f"write_{form}")(tmp_path / "upload")
        given = UploadQuery(**options), ReadLimits(), 1 << 30
        return ingest(tmp_path / "upload", folder, base, None, *given)

    return add


def repeats(dataset):
    return [finding.detail for finding in dataset.findings if finding.check == "repeat"]


@pytest.mark.parametrize("form", ["csv", "parquet", "ndjson"])
@pytest.mark.parametrize("kind", ["timed", "ordered", "counted", "fractions"])
def test_a_day_is_known_again_in_any_order_and_format(add, kind, form):
    change = {
        "timed": timed,
        "ordered": lambda frame, _: frame,
        "counted": lambda frame, _: pl.concat([frame, frame[:50]]).drop("rating"),
        "fractions": lambda frame, _: frame.with_columns(pl.col("rating").cast(pl.Float32) / 3),
    }[kind]
    first, monday, tuesday = (change(rows, n) for n, rows in enumerate([FIRST, *DAYS[:2]]))
    dataset = add(first, ordered=kind == "ordered" or None)
    for day in monday, tuesday:
        assert repeats(dataset := add(day, dataset)) == []
    for again in first, monday:
        shuffled = again.sample(fraction=1, shuffle=True, seed=1)[:, ::-1]
        assert repeats(add(shuffled, dataset, form)) == [
            "the same rows were added to this dataset before"
        ]


def test_rows_with_times_are_known_again_wherever_they_came_from(add):
    monday, tuesday = timed(DAYS[0], 1), timed(DAYS[1], 2)
    dataset = add(pl.concat([timed(FIRST, 0), monday]))
    [found] = repeats(add(pl.concat([monday, tuesday[:200]]), dataset))
    assert found.startswith("75% of the new rows are in the dataset already")
    assert repeats(add(pl.concat([monday[:50], tuesday]), dataset)) == []
    assert repeats(add(timed(DAYS[0], 8), dataset)) == []  # the same purchases, a week later


def test_without_times_another_basket_is_another_purchase(add):
    dataset = add(DAYS[0].with_columns(order=pl.format("a{}", "user")))
    assert repeats(add(DAYS[0].with_columns(order=pl.format("b{}", "user")), dataset)) == []


def test_the_stored_digest_never_changes():
    ratings = read_here(b"user,item,rating,date\nann,x,4,2024-01-31\nbob,y,0.1,\n", {})[0]
    assert row_digest(ratings, with_times=True) == "b86468676a6628a9"


def test_rows_dated_in_the_future_are_found(add):
    dataset, now = add(timed(FIRST, 0)), int(time.time())
    for hours, checks in (14, []), (16, ["future"]):
        day = DAYS[0].with_columns(timestamp=now + 3600 * hours)
        assert [finding.check for finding in add(day, dataset).findings] == checks


def test_each_check_that_could_not_judge_is_named(add):
    dataset = add(FIRST)
    assert set(add(DAYS[0][:5], dataset).skipped_checks) == {
        "values",
        "volume",
        "new ids",
        "flood",
        "taste",
    }
    assert set(add(pl.concat(DAYS), dataset).skipped_checks) == {"volume"}
    earlier = add(DAYS[0], dataset)
    earlier.additions[-1].row_digest = None  # as in an earlier format
    assert "repeat" in add(DAYS[1], earlier).skipped_checks
