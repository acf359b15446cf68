"""Trains the ranker, by Adam on a softmax over each query's candidates.

It starts as the best simple rule, which is the main feature of one signal. A fifth of the users are
kept for validation. The weights that do best on them are taken if they beat the rule by more than
noise. So with little to learn from, the ranker stays that rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.learning.examples import STEP, Examples
from coded_als.recommenders.learnt import Learnt
from coded_als.recommenders.learnt.ranker import Ranker, Scaler
from coded_als.recommenders.learnt.signals.trends import Trends
from coded_als.recommenders.recommender import History

_UNITS, _BATCH = 64, 32
_EPOCHS, _LEAST_STEPS, _MOST_STEPS = 6, 300, 1500
_RATE, _DECAY = 0.005, 0.05  # Adam's step, and the decay of the weights for each unit of it
_AVERAGED = 0.98  # the weights that are tried are a moving average, which is less noisy
_CHECKS = 5  # on the validation queries
_LEAST_VALIDATION, _MOST_VALIDATION = 20, 2000  # queries; with fewer, the rule is kept
_K = 10
_DISCOUNTS = 1 / np.log2(np.arange(2, _K + 2))


class TrainedRanker(NamedTuple):
    ranker: Ranker
    rule: str  # the signal whose feature it started from
    is_rule: bool  # whether it has stayed that
    gains: dict[str, float | None]  # for each signal, the share of the NDCG that is lost without it


def is_for_validation(users: Array) -> Array:
    """Return which users the ranker does not learn from. A hash spreads them evenly."""
    return np.asarray((users.astype(np.uint64) * np.uint64(2654435761) >> np.uint64(16)) % 5 == 0)


def train_ranker(examples: Examples, seed: int, check: Callable[[], None]) -> TrainedRanker:
    assert examples.scaler
    random, features = np.random.default_rng(seed), len(examples.owners)
    is_held = is_for_validation(np.array(examples.users))
    learning, held = np.flatnonzero(~is_held), random.permutation(np.flatnonzero(is_held))
    held = held[:_MOST_VALIDATION]
    rule = _best_rule(examples, random.permutation(len(is_held))[:1000])
    hidden = random.normal(0, features**-0.5, (_UNITS, features))
    start = _as_rule(examples.owners, rule), hidden, np.zeros(_UNITS), np.zeros(_UNITS)
    best = first = Ranker(examples.scaler, *(each.astype(np.float32) for each in start))
    if min(len(held), len(learning)) < _LEAST_VALIDATION:
        return TrainedRanker(first, examples.owners[rule], True, dict.fromkeys(examples.owners))
    most = by_rule = _ndcg(examples, held, first.scores)
    steps = int(np.clip(_EPOCHS * len(learning) // _BATCH, _LEAST_STEPS, _MOST_STEPS))
    weights, averages = ([each.copy() for each in first[1:]] for _ in range(2))
    means, squares = ([np.zeros_like(each) for each in weights] for _ in range(2))
    for step in range(1, steps + 1):
        check()
        gradients = _gradients(
            Ranker(examples.scaler, *weights), *_batch(examples, random.choice(learning, _BATCH))
        )
        rate = _RATE * min(1, 2 * (1 - step / steps) + 0.05)
        for weight, average, mean, square, gradient in zip(
            weights, averages, means, squares, gradients, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            weight -= rate * (
                mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-8)
                + _DECAY * weight
            )
            average += (1 - _AVERAGED) * (weight - average)
        if step % (steps // _CHECKS) == 0:
            ranker = Ranker(examples.scaler, *(each.copy() for each in averages))
            if (found := _ndcg(examples, held, ranker.scores)).mean() > most.mean():
                best, most = ranker, found
    if not _is_beyond_noise(most - by_rule, np.array(examples.users)[held]):
        best, most = first, by_rule
    return TrainedRanker(
        best, examples.owners[rule], best is first, _gains(examples, held, best, most.mean())
    )


def untrained_ranker(model: Learnt) -> TrainedRanker:
    """Return the rule for a log that gave no example: the user's own items, or else the factors."""
    known = np.flatnonzero(model.is_known_item)[:1]
    owners = model.describe_one(History(known, np.ones(1)), int(known[0])).owners
    ones, rule = np.ones(len(owners), np.float32), owners[0]
    linear = _as_rule(owners, 0)
    ranker = Ranker(Scaler.plain(ones), linear, 0 * ones[None], ones[:1], ones[:1])
    return TrainedRanker(ranker, rule, True, dict.fromkeys(owners))


def _as_rule(owners: list[str], feature: int) -> Array:
    """Return the linear weights that rank by one feature, and equal ones by popularity."""
    linear = np.zeros(len(owners), np.float32)
    linear[owners.index(Trends.name)], linear[feature] = 0.01, 1
    return linear


def _best_rule(examples: Examples, queries: Array) -> int:
    """Return the feature that ranks best by itself, among the signals' first ones."""
    inputs, labels = _batch(examples, queries)
    answers = np.array(examples.answers)[queries]

    def ndcg(feature: int) -> float:
        scores = _as_rule(examples.owners, feature) @ inputs
        return float(_ndcg_of(scores.reshape(labels.shape), labels, answers).mean())

    return max(map(examples.owners.index, dict.fromkeys(examples.owners)), key=ndcg)


def _is_beyond_noise(gains: Array, users: Array) -> bool:
    """Return whether the queries' gains exceed their standard error. A user's count as one."""
    sums = np.bincount(np.unique(users, return_inverse=True)[1], gains - gains.mean())
    return bool(gains.sum() > np.linalg.norm(sums))


def _gains(
    examples: Examples, held: Array, ranker: Ranker, whole: float
) -> dict[str, float | None]:
    """Return the share of the NDCG that is lost when each signal's features are at their means."""
    gains: dict[str, float | None] = {}
    for name in dict.fromkeys(examples.owners):
        kept = np.not_equal(examples.owners, name)
        without = ranker._replace(linear=ranker.linear * kept, hidden=ranker.hidden * kept)
        gains[name] = float(1 - _ndcg(examples, held, without.scores).mean() / (whole or 1))
    return gains


def _batch(examples: Examples, queries: Array) -> tuple[Array, Array]:
    """Return features × all the queries' candidates, and the labels as queries × candidates."""
    inputs = np.concatenate(
        [examples.inputs[n] for n in queries.tolist()], axis=1, dtype=np.float32
    )
    inputs *= STEP
    return inputs, np.array([examples.labels[n] for n in queries.tolist()])


def _gradients(ranker: Ranker, inputs: Array, labels: Array) -> list[Array]:
    units = ranker.hidden @ inputs
    units += ranker.biases[:, None]
    np.maximum(units, 0, out=units)
    scores = (ranker.outputs @ units + ranker.linear @ inputs).reshape(labels.shape)
    scores[labels < 0] = -np.inf
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    hits = (labels > 0).sum(axis=1, keepdims=True)
    errors = chances / chances.sum(axis=1, keepdims=True) - (labels > 0) / hits
    # A query with many answers is more evidence, but its NDCG counts no more than another's.
    errors = (errors * np.sqrt(np.minimum(hits, _K)) / len(labels)).astype(np.float32).ravel()
    by_output = units @ errors
    pulls = np.multiply(units > 0, errors, out=units)
    return [
        inputs @ errors,
        ranker.outputs[:, None] * (pulls @ inputs.T),
        ranker.outputs * pulls.sum(axis=1),
        by_output,
    ]


def _ndcg(examples: Examples, queries: Array, score: Callable[[Array], Array]) -> Array:
    found, answers = [], np.array(examples.answers)
    for some in panels(len(queries), 1, 64):
        inputs, labels = _batch(examples, queries[some])
        found.append(_ndcg_of(score(inputs).reshape(labels.shape), labels, answers[queries[some]]))
    return np.concatenate(found)


def _ndcg_of(scores: Array, labels: Array, answers: Array) -> Array:
    # Among equal scores the right answers come last, so that a constant feature earns nothing.
    scores = np.where(labels < 0, np.inf, 1e-5 * labels - scores)
    hits = np.take_along_axis(labels > 0, np.argsort(scores, axis=1)[:, :_K], axis=1)
    return np.asarray(
        hits @ _DISCOUNTS[: hits.shape[1]] / _DISCOUNTS.cumsum()[np.minimum(answers, _K) - 1]
    )
