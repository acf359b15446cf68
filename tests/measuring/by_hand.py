"""The metrics and the baselines from their definitions in the docs, in pandas."""

import numpy as np
import pandas as pd


def metrics(lists, relevant, k=10):
    """Return the means over the users of `relevant`, who each have a list and a set of items."""
    rows = []
    for user, wanted in relevant.items():
        places = [place for place, item in enumerate(lists[user][:k], 1) if item in wanted]
        reachable = min(k, len(wanted))
        rows.append(
            {
                "precision": len(places) / k,
                "recall": len(places) / len(wanted),
                "ndcg": sum(1 / np.log2(place + 1) for place in places)
                / sum(1 / np.log2(place + 1) for place in range(1, reachable + 1)),
                "map": sum(hits / place for hits, place in enumerate(places, 1)) / reachable,
            }
        )
    return pd.DataFrame(rows).mean().to_dict()


def relevant_items(train, test, repeats):
    test = test[test.user.isin(train.user) & test.item.isin(train.item)]
    if not repeats:
        test = test.merge(train[["user", "item"]].drop_duplicates(), how="left", indicator=True)
        test = test[test._merge == "left_only"]
    return test.groupby("user").item.agg(set).to_dict()


def best_items(scores, train, repeats, k=10):
    """Return the lists of a frame of users × items. Equal scores keep the columns' order."""
    seen = {} if repeats else train.groupby("user").item.agg(set)
    return {
        user: [item for item in ordered if item not in seen.get(user, ())][:k]
        for user, row in scores.iterrows()
        for ordered in [row.sort_values(ascending=False, kind="stable").index]
    }


def baseline_scores(train, users, repeats):
    """Return each rule's scores, as users × items with the most popular item first."""
    counts = pd.crosstab(train.user, train.item)
    takers = (counts > 0).sum().sort_values(ascending=False, kind="stable")
    counts, own = counts[takers.index], counts.loc[list(users), takers.index]
    newest = train[train.time >= train.time.quantile(0.9, interpolation="lower")]
    recent = newest.item.value_counts().reindex(takers.index, fill_value=0)
    unit = (counts > 0) / np.sqrt(takers)
    cosines = (unit.T @ unit).round(9).mask(np.eye(len(takers), dtype=bool), 0)
    nearest = cosines.where(cosines.rank(axis=1, ascending=False, method="first") <= 100, 0)
    return {
        "popular": 0 * own + takers,
        "recently_popular": 0 * own + recent,
        "neighbours": ((own > 0) @ nearest).round(6),
    } | ({"own_items": own} if repeats else {})


def model_scores(model, users):
    scores = pd.DataFrame(model.user_factors @ model.item_factors.T, model.user_ids, model.item_ids)
    return scores.loc[list(users)]


def everything(model, train, test, repeats):
    """Return the metrics of the model and of each baseline, and the number of test users."""
    relevant = relevant_items(train, test, repeats)
    scores = baseline_scores(train, relevant, repeats)
    scores["model"] = model_scores(model, relevant)[sorted(set(train.item))]
    lists = {name: best_items(each, train, repeats) for name, each in scores.items()}
    return {name: metrics(each, relevant) for name, each in lists.items()}, len(relevant)


def reported(found):
    """Return an `Evaluation` in the form that `everything` gives."""
    parts = {"model": found, "popular": found.popular, **found.baselines}
    names = {"precision", "recall", "ndcg", "map"}
    return {name: each.model_dump(include=names) for name, each in parts.items()}, found.users


def shop_log(seed, events=3000):
    """Return a made-up log over 60 days, in which users come back for their own items."""
    random = np.random.default_rng(seed)
    users = random.integers(80, size=events)
    habits = random.zipf(1.3, size=(80, 12)) % 150
    items = np.where(
        random.random(events) < 0.6,
        habits[users, random.integers(12, size=events)],
        (users % 4 * 37 + random.zipf(1.5, size=events)) % 150,
    )
    seconds = np.sort(random.choice(60 * 86_400, events, replace=False))
    return pd.DataFrame(
        {
            "user": [f"u{n:03}" for n in users],
            "item": [f"i{n:03}" for n in items],
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"),
        }
    )
