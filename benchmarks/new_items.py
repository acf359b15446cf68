"""How well films without any rating are recommended, against the cosine of their attributes."""

import statistics
import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl
from sklearn.feature_extraction.text import TfidfVectorizer

import coded_als
from benchmarks.harness import Figure, Setup

_K, _SPLITS = 20, 3


def measure(setup: Setup) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    if not (path := setup.public("ml-latest-small/ratings.csv")):
        return
    ratings = pl.read_csv(path, new_columns=["user", "item", "rating", "time"])
    films = pl.read_csv(path.with_name("movies.csv"))
    for columns in (["genres"], ["genres", "title"]):
        recalls = [_recalls(ratings, films, columns, seed) for seed in range(_SPLITS)]
        ours, cosine = map(statistics.mean, zip(*recalls, strict=True))
        what = f"by {' and '.join(columns)}: recall@{_K} among new films / the cosine's"
        yield Figure(what, ours / cosine, at_least=1, detail=f"{ours:.4f} against {cosine:.4f}")


def _recalls(
    ratings: pl.DataFrame, films: pl.DataFrame, columns: list[str], seed: int
) -> tuple[float, float]:
    new = ratings["item"].unique().sort().sample(fraction=0.2, shuffle=True, seed=seed).to_numpy()
    is_new = pl.col("item").is_in(new)
    model = coded_als.tune(ratings.filter(~is_new), items=films, attributes=columns)
    texts = films.select(pl.concat_str(columns, separator=" ")).to_series()
    features = TfidfVectorizer().fit_transform(texts)
    row_of = {film: row for row, film in enumerate(films["movieId"])}
    of_new, recalls = features[[row_of[film] for film in new]], []
    for (user,), own in ratings.group_by("user"):
        wanted, seen = (set(own.filter(which)["item"]) for which in (is_new, ~is_new))
        if wanted and seen:
            taste = np.asarray(features[[row_of[film] for film in seen]].sum(axis=0))[0]
            ours = map(int, model.recommend(user, _K, candidates=new).items)
            lists = ours, new[np.argsort(-(of_new @ taste), kind="stable")[:_K]]
            recalls.append([len(wanted.intersection(each)) / len(wanted) for each in lists])
    found, by_cosine = np.mean(recalls, axis=0)
    return found, by_cosine
