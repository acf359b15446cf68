"""`compare` and the interval of `evaluate`, against their definitions."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import stats

import coded_als
from tests.refreshing.days import first_and_days
from tests.support.processes import command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIRST, (DAY, *LATER) = first_and_days(3)
STRANGERS = pl.DataFrame(
    {"user": [-1, -1, 5], "item": [FIRST["item"].mode()[0], -7, -7], "rating": 4}
)
TEST = pl.concat([*LATER, DAY.head(50), STRANGERS], how="vertical_relaxed")


@pytest.fixture(scope="module", params=["implicit", "explicit"])
def models(request):
    """The second has seen more rows, and only the first lacks some users."""
    options = {"objective": request.param, "max_iterations": 3}
    older = coded_als.fit(FIRST.filter(pl.col("user") > 20), rank=2, **options)
    return older, coded_als.fit(pl.concat([FIRST, DAY]), rank=8, **options)


def ndcgs(model, relevant):
    gains, found = 1 / np.log2(np.arange(2, 12)), []
    for user, items in relevant.items():
        hits = [item in items for item in model.recommend(user).items]
        found.append(gains @ hits / gains[: len(items)].sum())
    return np.array(found)


def by_user(frame):
    return {u: set(items) for u, items in frame.cast(pl.String).group_by("user").agg("item").rows()}


def test_a_comparison_equals_its_definition(models):
    unseen = TEST.join(DAY, ["user", "item"], "anti")
    relevant, found = by_user(unseen), models[0].compare(models[1], TEST)
    assert (found.rows, found.seen_rows, found.users) == (len(unseen), 50, len(relevant))
    lists = [[set(m.recommend(user).items) for user in relevant] for m in models]
    catalog = len({*models[0].item_ids, *models[1].item_ids})
    for model, card, own in zip(models, (found.first, found.second), lists, strict=True):
        assert card.ndcg == pytest.approx(ndcgs(model, relevant).mean())
        assert card.unknown_users == len(relevant.keys() - set(model.user_ids)) > 0
        assert card.coverage == len(set.union(*own)) / catalog
    assert found.overlap == pytest.approx(
        np.mean([len(a & b) / 10 for a, b in zip(*lists, strict=True)])
    )
    if found.metric == "ndcg":
        paired = stats.ttest_rel(*(ndcgs(model, relevant) for model in models[::-1]))
        assert found.interval == pytest.approx(paired.confidence_interval())
        return
    predicted = (model.predict(unseen["user"], unseen["item"]).scores for model in models)
    squares = np.array(
        [
            (pl.Series(scores).fill_null(model._data.training.mean) - unseen["rating"]) ** 2
            for model, scores in zip(models, predicted, strict=True)
        ]
    )
    assert found.difference == pytest.approx(np.diff(np.sqrt(squares.mean(axis=1))).item())
    _, owners = np.unique(unseen["user"], return_inverse=True)
    draws = np.random.default_rng(0).poisson(1, (4000, owners.max() + 1))[:, owners]
    resampled = np.diff(np.sqrt(squares @ draws.T / draws.sum(axis=1)), axis=0)
    assert found.interval == pytest.approx(
        np.percentile(resampled, [2.5, 97.5]), abs=0.15 * np.ptp(found.interval)
    )


def test_evaluate_gives_an_interval_and_the_coverage(models):
    model = models[1]
    known = pl.concat(LATER).filter(pl.col("item").cast(pl.String).is_in(model.item_ids))
    found, relevant = model.evaluate(known), by_user(known)
    listed = {item for user in relevant for item in model.recommend(user).items}
    assert found.coverage == len(listed) / len(model.item_ids)
    if found.goal == "ranking":
        expected = stats.ttest_1samp(ndcgs(model, relevant), 0).confidence_interval()
    else:
        errors = (
            np.array(model.predict(known["user"], known["item"]).scores)
            - known["rating"].to_numpy()
        )
        expected = np.sqrt(stats.ttest_1samp(errors**2, 0).confidence_interval())
    assert found.interval == pytest.approx(expected)


def test_the_command_and_rows_that_leave_nothing_to_compare(models, tmp_path):
    for name, model in zip("ab", models, strict=True):
        model.save(tmp_path / name)
    TEST.write_csv(tmp_path / "test.csv")
    done = command("compare", "a", "b", "test.csv", "--json", cwd=tmp_path)
    assert json.loads(done.stdout) == models[0].compare(models[1], TEST).model_dump(mode="json")
    assert (
        "neither is surely better" in command("compare", "b", "b", "test.csv", cwd=tmp_path).stdout
    )
    empty = models[0].compare(models[1], DAY)
    assert (empty.rows, empty.difference, empty.first.ndcg, empty.overlap) == (0, None, None, None)
