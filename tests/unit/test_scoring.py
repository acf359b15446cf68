"""The lists of several ranks from one product, and the master's check of a worker's lists."""

from types import SimpleNamespace

import numpy as np
import pytest

from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.scoring import Scoring, best_items
from master_service.backend.scoring import _Lists
from master_service.cluster.schemes.replicated import StretchResult
from master_service.cluster.seats import Attempt, Seat, Seating
from tests.support.reference import noise
from worker_service import tasks


def example(dtype, k=4, scale=1):
    users, items = (scale * noise(n, 12, n).astype(dtype) for n in (30, 50))
    users[3], items[10:14] = 0, items[9]  # equal scores
    offsets = np.where(np.arange(50) % 7, 0.1 * np.arange(50) % 1, -np.inf).astype(dtype)
    is_seen = noise(30, 50, 5) > 0.5
    is_seen[0, 2:] = True  # which leaves this user a single item
    return Scoring(users, items, offsets, np.array(np.nonzero(is_seen), np.int32), [1, 5, 12], k)


@pytest.mark.parametrize("k", [1, 4, 50])
def test_each_ranks_lists_are_those_of_a_full_sort(k):
    scoring = example(float, k)
    best = best_items(scoring, PanelRunner(2))
    for number, rank in enumerate(scoring.ranks):
        scores = scoring.users[:, :rank] @ scoring.items[:, :rank].T + scoring.offsets
        scores[tuple(scoring.seen)] = -np.inf
        np.testing.assert_allclose(best.scores[number], -np.sort(-scores)[:, :k])
        is_filled = np.isfinite(best.scores[number])
        listed = np.take_along_axis(scores, best.items[number], 1)
        np.testing.assert_allclose(listed[is_filled], best.scores[number][is_filled])


def joined(scoring, spoil=None):
    """Return the lists that three workers' answers give, and who was blamed."""
    plan, seats = SimpleNamespace(workers=3, stragglers=0), [Seat(n, None) for n in range(3)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("master_service.cluster.schemes.blocks.unsoundness", lambda _: ())
        demand, parts = _Lists(scoring, Seating(plan, tuple(seats))), []
    for stretch, seat in demand._dealt:
        ask = demand.ask(seat, stretch)
        result = tasks.apply(ask.kernel, ask.operands, {}, PanelRunner())
        if spoil and seat is seats[1]:
            spoil(result)
        parts.append(StretchResult(stretch, result, Attempt(ask, 0)))
    return demand.join(parts), [n for n, part in enumerate(parts) if part.attempt.error]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("k", "scale"), [(4, 1), (30, 1e6), (1, 1e-6)])
def test_honest_answers_merge_into_the_whole_lists(dtype, k, scale):
    scoring = example(dtype, k, scale)
    (found, blamed), expected = joined(scoring), best_items(scoring, PanelRunner())
    assert blamed == []
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-3)


def raise_one_score(result):
    result[-1, 0] += 100


def name_no_item(result):
    result[5, -1] = 0.5


def drop_every_best(result):
    result[:, [0, 1, 2, 4, 5, 6]] = result[:, [1, 2, 3, 5, 6, 7]]


@pytest.mark.parametrize("spoil", [raise_one_score, name_no_item, drop_every_best])
def test_a_wrong_answer_is_blamed_on_its_worker(monkeypatch, spoil):
    # One user has no item there.
    monkeypatch.setattr("master_service.backend.scoring._SAMPLED_USERS", 20)
    assert joined(example(np.float32), spoil)[1] == [1]
