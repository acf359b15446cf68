"""`learn` finds the structure that a log has, and none that it lacks."""

import numpy as np
import polars as pl
import pytest

import coded_als
from coded_als import CodedALSError
from coded_als.kernels.neighbours import Cooccurrence, nearest
from coded_als.kernels.runner import PanelRunner
from coded_als.learning.decisions import timelines_and_traits
from coded_als.reading import as_ratings
from coded_als.recommenders.learnt.histories import MOST_EVENTS
from coded_als.recommenders.learnt.signals.follows import Follows
from tests.learning.logs import DAY, ITEMS, START, clicks, grocer, history_of, split
from tests.support.processes import command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRAIN, TEST = split(grocer())


def learnt(data, **options):
    jobs = []
    return coded_als.learn(data, progress=jobs.append, **options), jobs[-1].learning


@pytest.fixture(scope="module")
def shop():
    return learnt(TRAIN)


def test_neighbours_against_dense_products():
    random = np.random.default_rng(0)
    groups, owners = random.random((60, 25)) < 0.2, np.sort(random.integers(12, size=60))
    scales, lags = random.random(25), {-2: 0, -1: 0.25, 0: 0.125, 1: 1, 2: 0.5}
    weights = groups.sum(axis=1).clip(min=1) ** -0.5
    pairs = sum(
        weight * np.outer(weights[g] * groups[g], groups[g + lag] * scales)
        for lag, weight in lags.items()
        for g in range(60)
        if 0 <= g + lag < 60 and owners[g] == owners[g + lag]
    )
    np.fill_diagonal(pairs, 0)
    starts, items = np.append(0, groups.sum(axis=1).cumsum()), np.nonzero(groups)[1]
    given = starts, items, np.diff(owners, prepend=-1) > 0, np.array([*lags.values()]), scales
    rows = random.permutation(25)[:20]
    sent = Cooccurrence(*given, n=5).packed()
    found = nearest(Cooccurrence.unpacked(sent, n=5), rows, PanelRunner(2))
    assert found.items.tolist() == np.argsort(-pairs[rows])[:, :5].tolist()
    assert found.scores == pytest.approx(-np.sort(-pairs[rows])[:, :5], rel=1e-5)


@pytest.mark.parametrize("count", [2**16, 2**16 + 1])
def test_packed_groups_keep_the_last_item(count):
    items, none = np.array([0, count - 1], np.int32), np.empty(0, np.int32)
    groups = Cooccurrence(none, items, np.array([1, 0]), np.array([0, 0, 1]), np.ones(count), n=1)
    groups = Cooccurrence.unpacked(groups.packed(), n=1)
    assert groups.is_sound()
    assert nearest(groups, items[:1], PanelRunner()).items.tolist() == [[count - 1]]


def test_timelines_against_polars():
    log = grocer(users=30).sample(fraction=1, shuffle=True, seed=0)
    log = pl.concat([log, log[:50]])  # an item twice in one basket is no repeat
    ratings = as_ratings(log, {})
    given = {"is_order_only": False, "repeats": None, "has_attributes": False}
    found = timelines_and_traits(ratings.events, ratings.scratch, **given)[0]
    for row, user in enumerate(ratings.user_ids):
        own = slice(found.starts[row], found.starts[row + 1])
        assert found.times[own].tolist() == sorted(log.filter(user=user)["time"])
    baskets = log.group_by("user", "item").agg(n=pl.col("time").n_unique() - 1)
    expected = baskets.group_by("item").agg(again=(pl.col("n") > 0).sum(), n=pl.col("n").sum())
    assert set(zip(ratings.item_ids, *found.repeats(), strict=True)) == set(expected.rows())
    starts, items = found.newest_items(3)
    for row in range(30):
        newest = [*dict.fromkeys(found.items[found.starts[row] : found.starts[row + 1]][::-1])][:3]
        assert items[starts[row] : starts[row + 1]].tolist() == newest[::-1]


def test_a_grocers_log_has_order_baskets_and_repeats(shop):
    model, report = shop
    assert (report.order, report.baskets, report.repeats, report.rule) == (True, True, True, None)
    assert max(report.signals, key=lambda signal: signal.gain).name == "own_items"
    found = model.evaluate(TEST, repeats=True)
    assert found.ndcg > 1.1 * found.baselines["own_items"].ndcg > 3 * found.popular.ndcg
    own = set(TRAIN.filter(user="u1")["item"])
    assert own >= set(model.recommend("u1", 5).items)
    assert own.isdisjoint(model.recommend("u1", include_seen=False).items)


def test_a_cart_gives_what_is_bought_together(shop):
    partners = [shop[0].recommend_for_cart([f"i{n}"], 1).items for n in range(0, ITEMS, 2)]
    assert np.mean([found == [f"i{2 * n + 1}"] for n, found in enumerate(partners)]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("days", "options"),
    [
        ([5000], {}),
        ([-5000], {}),
        ([5000], {"horizon": "7d"}),
        (range(77, 400, 40), {"horizon": "7d"}),
    ],
)
def test_a_few_events_beyond_a_long_pause_change_little(days, options):
    stray = pl.DataFrame({"time": [START + day * DAY for day in days]})
    stray = stray.select(user=pl.lit("ann"), item=pl.lit("i3"), time="time")
    (plain, usual), (model, report) = (
        learnt(pl.concat([TRAIN, s]), **options) for s in (stray[:0], stray)
    )
    assert report.queries > 0.8 * usual.queries
    ours, theirs = (each.evaluate(TEST, repeats=True).ndcg for each in (model, plain))
    assert ours > 0.95 * theirs
    assert model._data.item_trends[:, 1].max() < 0.2  # the largest share of the recent events


def test_the_clock_skips_only_long_pauses():
    def traits_of(times):
        log = pl.DataFrame({"time": times}).with_row_index("item")
        ratings = as_ratings(log.select(user=pl.col("item") % 9, item="item", time="time"), {})
        given = {"is_order_only": False, "repeats": None, "has_attributes": False}
        return timelines_and_traits(ratings.events, ratings.scratch, **given)[2]

    hours = START + 3600 * np.arange(2400)
    assert traits_of(hours).skipped == traits_of(START + 30 * DAY * (hours % 7)).skipped == ()
    traits = traits_of(np.append(hours, START + 900 * DAY))
    first, second, last, stray = traits.clock(np.array([*hours[[0, 1, -3]], traits.now]))
    assert (second - first, stray - last) == (3600, pytest.approx(DAY, rel=0.1))
    assert traits.before(traits.now, 11 * DAY) == pytest.approx(hours[-1] - 10 * DAY, abs=DAY / 5)


def test_an_unknown_user_gets_what_is_popular_now():
    late = TRAIN.filter(pl.col("time") > START + 72 * DAY)[::5].with_columns(item=pl.lit("hit"))
    old = TRAIN[::4].filter(pl.col("time") < START + 30 * DAY).with_columns(item=pl.lit("old"))
    model = coded_als.learn(pl.concat([TRAIN, late, old]))
    assert model.find_items("old").values > model.find_items("hit").values
    assert model.recommend("nobody", 1).items == ["hit"]


def test_a_known_user_is_their_history_with_its_times(shop):
    model, history = shop[0], history_of(TRAIN, "u7")
    known, given = model.recommend("u7", 20), model.recommend_for_history(history[::-1], 20)
    assert (given.items, given.scores) == (known.items, pytest.approx(known.scores))
    assert (
        model.recommend_for_history([each["item"] for each in history], 20).scores != known.scores
    )
    assert len(set(model.recommend("u7", 1000).items)) == ITEMS


def test_pairs_score_as_they_do_in_lists(shop, monkeypatch):
    monkeypatch.setattr("coded_als.recommenders.learnt._MOST_GIVEN", 4)
    lists = {user: shop[0].recommend(user, n) for user, n in (("u1", 9), ("u2", 1), ("u3", 3))}
    pairs = [(user, *pair) for user, found in lists.items() for pair in found][::-1] * 2
    users, items, scores = zip(*pairs, strict=True)
    assert shop[0].predict(users, items).scores == pytest.approx(scores, abs=1e-4)


def test_an_explanation_adds_up_and_has_words(shop):
    model = shop[0]
    [(item, score)] = model.recommend("u1", 1)
    why = model.explain("u1", item)
    assert why.baseline + sum(each.part for each in why.signals) == pytest.approx(score, abs=1e-4)
    assert (
        why.baseline + why.remainder == pytest.approx(why.score) == pytest.approx(score, abs=1e-4)
    )
    words = {each.name: each.words for each in why.signals}
    assert f"took it {len(TRAIN.filter(user='u1', item=item))} times" in words["own_items"]
    assert len(words) == 7


@pytest.mark.parametrize("options", [{}, {"next": 1}, {"time": "none", "ordered": True}], ids=str)
def test_it_learns_a_visitors_next_click(options):
    model, report = learnt(clicks(), **options)
    assert (report.order, report.baskets, report.repeats) == (True, False, False)
    histories = [[f"i{(n + 100) % ITEMS}", f"i{n}"] for n in range(ITEMS)]
    firsts = [model.recommend_for_history(each, 1).items for each in histories]
    assert np.mean([each == [f"i{(n + 7) % ITEMS}"] for n, each in enumerate(firsts)]) > 0.8
    assert model.similar_items("i3", 1, next=True).ids == ["i10"]


def test_a_chance_tie_does_not_make_groups_of_a_log_of_clicks(monkeypatch):
    log, groups, make = clicks(), [], Follows.groups
    monkeypatch.setattr(Follows, "groups", lambda m: groups.append(make(m)) or groups[-1])
    tied = log.head(1).with_columns(item=pl.lit("another"))
    model = coded_als.learn(pl.concat([log, tied]), next=1)
    last = groups[-1]
    assert (last.starts.size, last.is_sound()) == (0, True)
    assert sorted(np.diff(np.flatnonzero(last.is_first), append=len(last.items))) == [8] * 399 + [9]
    assert model.recommend_for_history(["i50"]).items[0] == "i57"


def test_with_shuffled_items_it_is_no_better_than_popularity():
    train, test = split(grocer().with_columns(pl.col("item").shuffle(0)))
    found = coded_als.learn(train).evaluate(test, repeats=True)
    assert found.interval[0] < found.popular.ndcg


def test_a_holdout_is_in_baskets_and_leaves_the_same_model_as_a_split_by_hand():
    log = pl.concat([grocer(users=60), TEST[:9].with_columns(user=pl.lit("a"), item=pl.lit("a"))])
    model = coded_als.learn(log, cutoff=START + 76 * DAY - 1, holdout=0.1)
    train, test = split(log)
    by_hand = coded_als.learn(train).evaluate(test, repeats=True)
    assert model.metrics.ndcg == pytest.approx(by_hand.ndcg)
    last = grocer(users=60).filter(pl.col("time") == pl.col("time").max().over("user"))
    found = coded_als.learn(grocer(users=60), next=1, holdout=0.1).metrics
    assert found.rows + found.unknown_rows == len(last)


def test_new_items_are_offered_by_their_attributes():
    random = np.random.default_rng(0)
    users = np.arange(300).repeat(10)
    times = np.sort(random.integers(0, 100, (300, 10))).ravel()
    # Each user keeps to one shelf, whose items come out one after another.
    items = 4 * (times // 3 + random.integers(6, size=3000)) + users % 4
    log = pl.DataFrame({"user": users, "item": items, "time": START + times * DAY})
    table = pl.DataFrame({"item": np.arange(200), "shelf": [f"s{n % 4}" for n in range(200)]})
    model = coded_als.learn(log, items=table, attributes=["shelf"])
    unsold = range(items.max() + 1, 200)
    firsts = [int(model.recommend(user, 1, candidates=unsold).items[0]) for user in range(40)]
    assert np.mean(np.array(firsts) % 4 == np.arange(40) % 4) > 0.9


@pytest.mark.parametrize(
    "rows",
    [
        [("a", "x", 1)],
        [("a", "x", 1), ("a", "y", 2), ("b", "x", 3)],
        [("a", "x", 1), ("a", "x", 2), ("b", "x", 2), ("b", "y", 3), ("a", "y", None)],
        [(f"u{n % 9}", f"i{n % 7}", 5) for n in range(40)],
    ],
    ids=len,
)
def test_with_too_little_to_learn_from_it_keeps_a_rule(rows):
    model, report = learnt(pl.DataFrame(rows, ["user", "item", "time"], orient="row"))
    assert report.rule
    assert np.isfinite(model.recommend(rows[0][0], include_seen=True).scores).all()


def test_a_refund_takes_its_purchase_with_it():
    log = TRAIN.with_columns(quantity=1)
    undone = log.filter(user="u1").with_columns(quantity=-1, time=pl.col("time") + 60)
    model = coded_als.learn(pl.concat([log, undone]), value="quantity", duplicates="sum")
    assert [found.known for found in model.recommend_many(["u1", "u2"])] == [False, True]


def test_one_users_flood_and_an_item_that_all_take_are_bounded(monkeypatch):
    from coded_als.solvers.local import LocalBackend

    random, work, honest = np.random.default_rng(0), [], LocalBackend.neighbours
    monkeypatch.setattr(
        LocalBackend, "neighbours", lambda s, g: work.append(g.work[1].sum()) or honest(s, g)
    )
    count = 50_000
    items, times = random.integers(3000, size=count), START + random.integers(76 * DAY, size=count)
    flood = pl.DataFrame({"user": "robot", "item": [f"i{n}" for n in items], "time": times})
    everyone = TRAIN.unique(["user", "time"]).with_columns(item=pl.lit("bag"))
    model = coded_als.learn(pl.concat([TRAIN, flood, everyone]))
    assert len(model._data.events(model._data.users.row("robot")).items) == MOST_EVENTS
    assert max(work) < 1000 * (count + len(TRAIN))  # the robot's pairs alone are 2.5 billion
    assert len(model.recommend("robot")) == 10


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (TRAIN, {"rank": 8}, "learn chooses for itself, so it takes no rank"),
        (TRAIN, {"tune": {}}, "takes no tune"),
        (np.ones((5, 4)), {}, "learn needs events"),
        (TRAIN.with_columns(rating=-1), {}, "every value is below 0"),
    ],
    ids=range(4),
)
def test_what_it_cannot_do_is_refused(data, options, words):
    with pytest.raises(CodedALSError, match=words):
        coded_als.learn(data, **options)


def test_the_commands(tmp_path):
    TRAIN.write_csv(tmp_path / "orders.csv")
    said = command("learn", "orders.csv", "--no-repeats", cwd=tmp_path).stdout
    assert "The events have an order and baskets. Repeats do not count." in said
    assert all(each in said for each in ("recently popular", "item neighbours", "same_basket"))
    assert command("recommend", "model.npz", "--cart", "i8", cwd=tmp_path).stdout.startswith("i9\t")
    assert "in popularity" in command("explain", "model.npz", "u1", "i9", cwd=tmp_path).stdout
    assert "mostly chance" in said


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("user,item\na,x\n,y\nb,y\n", "--incomplete skip"),
        ("Name,Email,Qty,Lineitem sku\n#1,a@b.c,1,x\n#2,d@b.c,2,y\n", "--user 1 --item 3"),
    ],
)
def test_a_refusal_ends_with_the_flags_to_add(text, flags, tmp_path):
    (tmp_path / "orders.csv").write_text(text)
    said = command("inspect", "orders.csv", cwd=tmp_path).stderr
    offered = said.partition("On the command line, add ")[2]
    assert offered.startswith(flags)
    assert command("inspect", "orders.csv", *offered.split(), cwd=tmp_path).returncode == 0


def test_an_unknown_user_is_shown_the_shape_of_an_id_and_no_real_one(shop):
    with pytest.raises(CodedALSError, match=r"ids look like 'x0+'$"):
        shop[0].history("nobody")
