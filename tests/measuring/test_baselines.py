"""Every figure stands beside the simple rules, and anyone's lists can be measured alike."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import random_array

import coded_als
from coded_als import CodedALSError
from coded_als.evaluation import baselines
from coded_als.kernels.top_products import top_products
from tests.measuring.by_hand import everything, metrics, reported, shop_log
from tests.support.processes import command, public_data

pytestmark = pytest.mark.filterwarnings("ignore")

LOG = shop_log(0)
TRAIN, TEST = LOG[LOG.time <= "2024-02-15"], LOG[LOG.time > "2024-02-15"]
TEST = pd.concat([TEST, TEST[:20].assign(user="stranger")], ignore_index=True)


@pytest.fixture(scope="module")
def model():
    return coded_als.fit(TRAIN, rank=2)


@pytest.mark.parametrize("fill", [False, True])
def test_the_largest_products_against_a_dense_sort(fill):
    random = np.random.default_rng(0)
    left, right, excluded = (
        (random_array(shape, density=0.1, rng=random, format="csr") * 5).ceil()
        for shape in ((50, 30), (30, 40), (50, 40))
    )
    right.data -= 2  # so that some cells are 0 or less
    order = random.permutation(40)[:35]
    found = top_products(left, right, 12, order, excluded=excluded, fill=fill)
    for row, cells in enumerate((left @ right).toarray().clip(0)):
        allowed = [n for n in order if not excluded[row, n] and (fill or cells[n])]
        best = sorted(allowed, key=lambda n: -cells[n])[:12]
        assert found.items[row, : len(best)].tolist() == best
        assert found.scores[row].tolist() == [*cells[best], *[-np.inf] * (12 - len(best))]


def test_neighbours_come_from_fewer_users_where_all_would_cost_too_much(model, monkeypatch):
    whole = model.evaluate(TEST).baselines["neighbours"].ndcg
    monkeypatch.setattr(baselines, "_MOST_ENTRIES", 1000)
    assert 0.5 * whole < model.evaluate(TEST).baselines["neighbours"].ndcg != whole


def test_a_model_that_loses_is_told_so(model, tmp_path):
    jobs = []
    options = {"rank": 2, "holdout": 0.1, "horizon": "14d", "progress": jobs.append}
    assert coded_als.fit(LOG, repeats=True, **options).metrics.loses_to == "own_items"
    assert "the model loses to a simple rule, the user's own items" in jobs[-1].notes[-1]
    model.save(tmp_path / "model.npz")
    TEST.to_csv(tmp_path / "test.csv", index=False)
    said = command("evaluate", "model.npz", "test.csv", "--repeats", cwd=tmp_path).stdout
    assert "The model loses to a simple rule, the user's own items: ndcg" in said
    assert all(rule in said for rule in ("most popular", "recently popular", "item neighbours"))
    assert (
        "--repeats counts them" in command("evaluate", "model.npz", "test.csv", cwd=tmp_path).stdout
    )


def test_a_model_that_wins_is_not(model):
    test = model.to_frame(n=3).select("user", "item")
    assert model.evaluate(test).loses_to is None


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("name", ["lists.csv", "lists.parquet"])
def test_a_model_ties_with_its_own_export(tmp_path, name, repeats):
    train, test = (
        each.assign(user="=" + each.user, item="-" + each.item) for each in (TRAIN, TEST)
    )
    model = coded_als.fit(train, rank=2)
    model.export(tmp_path / name, 150, include_seen=True)
    found = model.compare(tmp_path / name, test, repeats=repeats)
    assert (found.first, found.difference, found.overlap) == (found.second, 0, 1)
    assert found.second.unknown_users == 1


def test_a_shops_own_lists_are_measured_as_by_hand(model, tmp_path):
    counts = TRAIN.groupby(["user", "item"]).size().sort_values(ascending=False, kind="stable")
    lists = counts.groupby("user").head(7).reset_index()[["user", "item"]]
    test = TEST[TEST.user != "stranger"]
    by_user = lists.groupby("user").item.agg(list)
    expected = metrics(by_user, test.groupby("user").item.agg(set))
    placed = lists.assign(Rank=lists.groupby("user").cumcount()).sample(frac=1, random_state=0)
    for given in (
        lists,
        placed.reset_index(drop=True),
        pd.concat([lists, lists], ignore_index=True),
    ):
        found = model.compare(given, test, repeats=True)
        assert found.second.model_dump(include=set(expected)) == pytest.approx(expected)
    assert found.first.loses_to == "own_items"
    model.save(tmp_path / "ours")
    lists.to_csv(tmp_path / "theirs.csv", index=False)
    test.to_csv(tmp_path / "test.csv", index=False)
    said = command("compare", "ours", "theirs.csv", "test.csv", "--repeats", cwd=tmp_path).stdout
    assert "theirs.csv is better" in said
    assert "ours loses to a simple rule" in said


def test_lists_of_other_ids_are_refused(model):
    with pytest.raises(CodedALSError, match="share no user with the test rows or no item"):
        model.compare(TRAIN.assign(item="sku-" + TRAIN.item), TEST)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("repeats", [True, False])
def test_online_retail_is_measured_as_in_pandas(repeats):
    lines = pd.read_csv(
        public_data("online-retail/online_retail.csv.xz"), dtype={"CustomerID": str}
    )
    lines = lines[lines.CustomerID.notna() & (lines.Quantity > 0)]
    log = pd.DataFrame(
        {
            "user": lines.CustomerID,
            "item": lines.StockCode,
            "time": pd.to_datetime(lines.InvoiceDate),
        }
    ).reset_index(drop=True)
    options = {"cutoff": "2011-11-11", "horizon": "14d", "repeats": repeats}
    model = coded_als.fit(log, binary=True, holdout=0.1, **options)
    train, later = log[log.time <= "2011-11-11"], log[log.time > "2011-11-11"]
    expected, users = everything(model, train, later[later.time <= "2011-11-25"], repeats)
    assert reported(model.metrics) == ({n: pytest.approx(m) for n, m in expected.items()}, users)
    if repeats:
        assert (users, expected["own_items"]["ndcg"]) == (848, pytest.approx(0.31, abs=0.015))
