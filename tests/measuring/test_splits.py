"""Events are split before they are merged, so that nothing held out reaches training."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import coded_als
from coded_als import CodedALSError
from tests.measuring.by_hand import everything, reported, shop_log

pytestmark = pytest.mark.filterwarnings("ignore")

CUTOFF = "2024-02-15"
LOG = shop_log(0)
VALUED = shop_log(1, 600).assign(rating=np.random.default_rng(0).integers(1, 6, 600))
OPTIONS = [
    {},
    {"binary": True, "item_damping": 0.3, "transitions": 1, "recency": 3, "popularity": 0.5},
    {"objective": "implicit", "recency": 5},
    {"objective": "explicit"},
    {"tune": {"trials": 4}, "repeats": True},
]


def trained(model):
    """Return all that training gave, by id."""
    data = model._data
    return {
        name: dict(zip(ids[is_known], array[is_known].tolist(), strict=True))
        for per, ids, is_known in (
            ("user", data.user_ids, data.user_counts > 0),
            ("item", data.item_ids, data.item_counts > 0),
        )
        for name, array in data.per(per).items()
    } | data.training.model_dump(exclude={"metrics"})


@settings(max_examples=15, phases=[Phase.generate])
@given(
    st.sampled_from(OPTIONS),
    st.sampled_from(["last", "latest", "sum", "mean", "max"]),
    st.integers(0, 2**32),
)
def test_no_event_after_the_cutoff_changes_what_is_trained(options, duplicates, seed):
    random, is_later = np.random.default_rng(seed), VALUED.time > CUTOFF
    later = VALUED[is_later].sample(frac=random.uniform(0.2, 2), replace=True, random_state=random)
    for column, others in {
        "user": [*VALUED.user, *(f"u{n:03}x" for n in range(200))],
        "item": [*VALUED.item, *(f"i{n:03}x" for n in range(200))],
        "rating": np.arange(-5, 1000) / 7,
        "time": pd.date_range("2024-02-16", "2025-01-01", freq="h"),
    }.items():
        is_changed = random.random(len(later)) < 0.4
        later[column] = np.where(is_changed, random.choice(others, len(later)), later[column])
    # The later events also come first in the file, where `last` would pass over them.
    changed = pd.concat([later[::2], VALUED[~is_later], later[1::2]], ignore_index=True)
    options = options | {"rank": 3, "cutoff": CUTOFF, "holdout": 0.1, "duplicates": duplicates}
    one, other = (trained(coded_als.fit(log, **options)) for log in (VALUED, changed))
    assert one == other


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize(
    ("options", "start", "end"),
    [
        ({"cutoff": CUTOFF}, CUTOFF, "2025"),
        ({"cutoff": CUTOFF, "horizon": "1 week"}, CUTOFF, "2024-02-22"),
        ({"horizon": timedelta(days=10)}, LOG.time.max() - timedelta(days=10), "2025"),
    ],
)
def test_a_split_by_date_is_the_split_by_hand(options, start, end, repeats):
    train, test = LOG[LOG.time <= start], LOG[(LOG.time > start) & (LOG.time <= end)]
    model = coded_als.fit(LOG, rank=4, holdout=0.1, repeats=repeats, **options)
    alone = coded_als.fit(train, rank=4)
    assert model.loss == pytest.approx(alone.loss)
    expected, users = everything(alone, train, test, repeats)
    for found in (model.metrics, alone.evaluate(test, repeats=repeats)):
        assert reported(found) == ({n: pytest.approx(m) for n, m in expected.items()}, users)


@pytest.mark.parametrize("options", [{"next": 2}, {"next": 2, "cutoff": CUTOFF}], ids=str)
def test_next_counts_events_and_not_pairs(options):
    if "cutoff" in options:
        train, test = LOG[LOG.time <= CUTOFF], LOG[LOG.time > CUTOFF].groupby("user").head(2)
    else:
        train = LOG.drop((test := LOG.groupby("user").tail(2)).index)
    model = coded_als.fit(LOG, rank=4, holdout=0.1, repeats=True, **options)
    expected, users = everything(model, train, test, repeats=True)
    assert reported(model.metrics) == ({n: pytest.approx(m) for n, m in expected.items()}, users)


@pytest.mark.parametrize("split", ["random", "latest"])
def test_a_holdout_is_a_share_of_the_events(split):
    model = coded_als.fit(LOG, rank=4, holdout=0.25, split=split)
    data = model._data
    assert data.training.mean * data.user_counts.sum() == pytest.approx(0.75 * len(LOG))
    assert data.history_counts.sum() == len(LOG)  # the held-out events have been seen too


@pytest.mark.parametrize("more", [{"horizon": "14d"}, {"next": 1}], ids=str)
def test_a_search_is_measured_on_events_beside_the_baselines(more):
    jobs = []
    coded_als.tune(LOG, trials=3, repeats=True, progress=jobs.append, **more)
    found = next(trial.metrics for trial in jobs[-1].trials if trial.won)
    assert found.seen_rows > found.rows / 2
    assert found.baselines["own_items"].ndcg > 1.2 * found.popular.ndcg
    assert jobs[-1].best["repeats"]
    if "horizon" in more:
        is_later = LOG.time > LOG.time.max() - timedelta(days=14)
        train = LOG[~is_later]
        expected = everything(coded_als.fit(train, rank=2), train, LOG[is_later], True)[0]
        for name in ("popular", *found.baselines):
            assert reported(found)[0][name] == pytest.approx(expected[name])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": "14"}, "not a duration; write 14d"),
        ({"horizon": "3m"}, "not a duration"),
        ({"horizon": "0d"}, "not a duration"),
        ({"horizon": "100d"}, "nothing to train on"),
        ({"horizon": "1s", "cutoff": CUTOFF}, "nothing to test on within the horizon"),
        ({"horizon": "1d", "time": "none"}, "horizon needs each entry's time"),
        ({"horizon": "1d", "time": "none", "ordered": True}, "horizon needs times"),
    ],
)
def test_a_horizon_that_cannot_be_used_is_refused(options, words):
    with pytest.raises(CodedALSError, match=words):
        coded_als.fit(LOG, rank=2, holdout=0.1, **options)
