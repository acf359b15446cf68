"""`recency`, `transitions`, `next` and `cutoff`, against their definitions."""

import numpy as np
import polars as pl
import pytest

import coded_als
from coded_als import CodedALSError, Model
from tests.order.made import START, history_of, walks
from tests.support.processes import command
from tests.support.reference import relative_error, scores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS, RING = walks()
EXACT = {"rank": 20, "precision": "float64", "tolerance": 0, "max_iterations": 12}


def by_definition(model, half_life, weight, a, b, power):
    """All scores, from a dense decomposition of the ratings stacked on their transitions."""
    place = {item: n for n, item in enumerate(model.item_ids)}
    size = len(model.user_ids), len(place)
    r, recent, p = np.zeros(size), np.zeros(size), np.zeros((size[1], size[1]))
    for row, user in enumerate(model.user_ids):
        own = [(place[item], value) for item, value in history_of(ROWS, user).items()]
        for step, (item, value) in enumerate(own):
            r[row, item] = value
            recent[row, item] = value * 0.5 ** ((len(own) - 1 - step) / half_life)
            for gap, (later, _) in enumerate(own[step + 1 : step + 9], 1):
                p[item, later] += 0.5 ** ((gap - 1) / 2)
    counts = (r > 0).sum(axis=0)
    users, items = (r > 0).sum(axis=1)[:, None] ** -a, counts**-b
    together, following = users * r * items, items[:, None] * (p + p.T / 2) * items
    balance = weight * np.linalg.norm(together) / np.linalg.norm(following)
    v = np.linalg.svd(np.vstack([together, balance * following]))[2][: EXACT["rank"]].T
    typical = np.sqrt(np.average((following**2).sum(axis=1), weights=counts))
    asked = (recent * items) @ (np.eye(size[1]) + weight / typical * following) / (1 + weight)
    return asked @ v @ v.T / items * counts**power


@pytest.mark.parametrize(("weight", "a", "b", "power"), [(0, 0.0, 0.3, 0.0), (2, 0.4, 0.2, -0.3)])
def test_scores_are_those_of_the_definition(weight, a, b, power):
    options = {"transitions": weight, "user_damping": a, "item_damping": b, "popularity": power}
    model = coded_als.fit(ROWS, recency=2, **options, **EXACT)
    assert relative_error(scores(model), by_definition(model, 2, weight, a, b, power)) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {"transitions": 1, "spectral_power": 0.5, "popularity": 0.2, "transform": "log"},
        {"popularity": -0.3, "item_damping": 0.3},
        {"objective": "implicit", "popularity": -0.3, "regularization": 1},
        {"objective": "explicit"},
    ],
)
def test_a_history_an_explanation_and_the_file_all_agree_with_the_user(options, tmp_path):
    coded_als.fit(ROWS, recency=3, **options, **EXACT).save(tmp_path / "model.npz")
    model, history = Model.load(tmp_path / "model.npz"), history_of(ROWS, "u7")
    known = model.recommend("u7")
    assert dict(model.recommend_for_history(history)) == pytest.approx(dict(known))
    assert model.recommend_for_history(dict(reversed(history.items()))).scores != known.scores
    why = model.explain("u7", known.items[0])
    assert (why.score, why.remainder) == pytest.approx((known.scores[0], 0), abs=1e-9)
    assert why.baseline + sum(why.contributions) == pytest.approx(why.score)
    assert np.load(tmp_path / "model.npz")["format_version"] == 4


def test_a_list_is_oldest_first_and_similar_says_what_comes_next():
    model = coded_als.fit(ROWS, transitions=8, recency=0.5, binary=True, rank=59)
    for history in ([RING[30], RING[10]], [RING[10], RING[30], RING[10]]):
        assert model.recommend_for_history(history, 1).items == [RING[11]]
    for place, item in enumerate(RING[:-3]):
        assert model.similar_items(item, 1, next=True).ids[0] in RING[place + 1 : place + 3]
    with pytest.raises(CodedALSError, match="train it with transitions"):
        coded_als.fit(ROWS, rank=2).similar_items("i1", next=True)


def test_equal_times_are_not_ordered_by_their_ids():
    at_once = ROWS.with_columns(time=pl.lit(START))
    plain, recent = (coded_als.fit(at_once, recency=h, **EXACT) for h in (0, 2))
    ratios = scores(recent) / scores(plain)
    assert ratios == pytest.approx(ratios[:, :1] + 0 * ratios, rel=1e-4)
    model = coded_als.fit(at_once, next=1, holdout=0.1, rank=2)
    whole = dict(at_once["item"].value_counts().rows())
    kept_back = [whole[i] - model.find_items(i).values[0] for i in model.item_ids]
    assert 0.35 < sum(kept_back[:30]) / sum(kept_back) < 0.65


@pytest.mark.parametrize(
    ("options", "steps", "tested"),
    [
        ({"next": 2}, 10, 2),
        ({"cutoff": START + 8500}, 9, 3),
        ({"cutoff": 1000 * (START + 8500)}, 9, 3),
        ({"cutoff": "2023-11-15T00:35:00", "next": 1}, 9, 1),
    ],
)
def test_nothing_later_than_what_is_kept_back_reaches_training(options, steps, tested):
    training = {"transitions": 1, "recency": 2, "popularity": -0.5} | EXACT
    model = coded_als.fit(ROWS, holdout=0.1, **options, **training)
    earlier = coded_als.fit(ROWS.filter(pl.col("time") < START + 1000 * steps), **training)
    assert relative_error(scores(model), scores(earlier)) < 1e-9
    assert model.metrics.rows == 300 * tested


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"next": 1, "time": "none"}, "next needs each entry's time.*--ordered"),
        ({"transitions": 1, "time": "none"}, "transitions needs each entry's time"),
        ({"cutoff": "2024-01-01", "ordered": True}, "only an order; use next"),
        ({"cutoff": "soon"}, "'soon' is not a time"),
        ({"cutoff": "2030-01-01", "holdout": 0.1}, "nothing to test on: .* from 2023-11-14T"),
        ({"cutoff": "20010101", "holdout": 0.1}, "nothing to train on"),
        ({"transitions": 1, "objective": "implicit"}, "transitions is for objective=full"),
        ({"popularity": 1, "objective": "explicit"}, "popularity is for"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_way_out(options, words):
    with pytest.raises(CodedALSError, match=words):
        coded_als.fit(ROWS, **options)


@pytest.mark.parametrize("layout", ["rows", "lists"])
def test_a_file_in_order_needs_no_times(layout, tmp_path):
    file, options = tmp_path / "in order.txt", {"transitions": 1, "recency": 2, "binary": True}
    if layout == "rows":
        ROWS.sort("time").select("user", "item").write_csv(file)
    else:
        lines = ROWS.group_by("user").agg(pl.col("item").str.join(" ")).rows()
        file.write_text("".join(f"{user} {items}\n" for user, items in lines))
    reading = {"ordered": True} | ({"layout": "lists"} if layout == "lists" else {})
    model = coded_als.fit(file, **reading, **options, **EXACT)
    assert relative_error(scores(model), scores(coded_als.fit(ROWS, **options, **EXACT))) < 1e-9


def searched(rows, **options):
    jobs = []
    return coded_als.tune(rows, progress=jobs.append, **options), jobs[-1]


def test_a_search_finds_the_order_and_its_options_train_the_winner_again():
    is_last = pl.col("time") >= START + 11_000
    (model, job), (plain, hinted) = (searched(ROWS.filter(~is_last), next=n) for n in (1, None))
    assert (
        model.evaluate(ROWS.filter(is_last)).ndcg > 1.2 * plain.evaluate(ROWS.filter(is_last)).ndcg
    )
    assert job.best["transitions"] > 0
    assert (
        relative_error(scores(coded_als.fit(ROWS.filter(~is_last), **job.best)), scores(model))
        < 1e-4
    )
    assert ["--next 1" in str(each.notes) for each in (job, hinted)] == [False, True]


def test_a_search_without_recency_still_tries_transitions():
    assert "does not tell" not in str(searched(ROWS, next=1, recency=0, trials=8)[1].notes)


def test_where_order_means_nothing_the_search_is_the_plain_one():
    mixed = ROWS.with_columns(pl.col("time").shuffle(1))
    (_, job), (_, plain) = (searched(mixed, next=n) for n in (1, None))
    assert job.best == plain.best | {"next": 1}
    assert "does not tell what comes next" in str(job.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"next": 1, "objective": "implicit"},
        {"next": 2, "goal": "rating"},
        {"next": 1, "cutoff": START + 8500, "holdout": 0.1},
        {"cutoff": START + 8500, "recency": 2},
    ],
)
def test_every_kind_of_search_can_go_by_time(options):
    _, job = searched(ROWS, trials=5, **options)
    assert sum(trial.won for trial in job.trials) == 1


def test_the_commands(tmp_path):
    ROWS.sort("time").select("user", "item").write_csv(tmp_path / "log.csv")
    flags = "--ordered", "--transitions", 8, "--recency", 0.5, "--rank", 59
    assert command("fit", "log.csv", *flags, cwd=tmp_path).returncode == 0
    history = (f"--history={RING[n]}" for n in (3, 40, 3))
    for line in (["similar", "model.npz", RING[3], "--next"], ["recommend", "model.npz", *history]):
        assert command(*line, cwd=tmp_path).stdout.split()[0] == RING[4]
