"""The lists of several ranks from one product, and the master's check of a worker's lists."""

from types import SimpleNamespace

import numpy as np
import pytest

import coded_als
from coded_als.data.synthetic import generate
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.scoring import Scoring, best_items
from master_service.backend.scoring import _Lists
from master_service.cluster.schemes.replicated import RangeResult
from master_service.cluster.values import Attempt, Placement, Slot
from tests.support.reference import noise
from worker_service import tasks


def example(dtype, k=4, scale=1, lifts=2):
    users, items = (scale * noise(n, 12, n).astype(dtype) for n in (30, 50))
    users[3], items[10:14] = 0, items[9]  # equal scores
    offsets = np.where(np.arange(50) % 7, 0.1 * np.arange(50) % 1, -np.inf).astype(dtype)
    is_seen = noise(30, 50, 5) > 0.5
    is_seen[0, 2:] = True  # which leaves this user a single item
    seen = np.array(np.nonzero(is_seen), np.int32)
    return Scoring(
        users, items, offsets, seen, [1, 5, 12], k, np.exp(noise(lifts, 50), dtype=dtype)
    )


@pytest.mark.parametrize("k", [1, 4, 50])
def test_each_variants_lists_are_those_of_a_full_sort(k):
    scoring = example(float, k)
    best = best_items(scoring, PanelRunner(2))
    variants = [(1, 1), (5, 1), (12, 1), (12, scoring.lifts[0]), (12, scoring.lifts[1])]
    for number, (rank, lift) in enumerate(variants):
        scores = (scoring.users[:, :rank] @ scoring.items[:, :rank].T + scoring.offsets) * lift
        scores[tuple(scoring.seen)] = -np.inf
        np.testing.assert_allclose(best.scores[number], -np.sort(-scores)[:, :k])
        is_filled = np.isfinite(best.scores[number])
        listed = np.take_along_axis(scores, best.items[number], 1)
        np.testing.assert_allclose(listed[is_filled], best.scores[number][is_filled])


def joined(scoring, spoil=None):
    """Return the lists that three workers' answers give, and who was blamed."""
    plan, slots = SimpleNamespace(workers=3, stragglers=0), [Slot(n, None) for n in range(3)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("master_service.cluster.schemes.blocks.health_order", lambda _: ())
        round_, parts = _Lists(scoring, Placement(plan, tuple(slots))), []
    for row_range, slot in round_._assigned:
        request = round_.request(slot, row_range)
        result = tasks.apply(request.kernel, request.operands, {}, PanelRunner())
        if spoil and slot is slots[1]:
            spoil(result)
        parts.append(RangeResult(row_range, result, Attempt(request, 0)))
    return round_.join(parts), [n for n, part in enumerate(parts) if part.attempt.error]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("k", "scale", "lifts"), [(4, 1, 0), (30, 1e6, 2), (1, 1e-6, 2)])
def test_honest_answers_merge_into_the_whole_lists(dtype, k, scale, lifts):
    scoring = example(dtype, k, scale, lifts)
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


def test_popularities_that_share_a_pass_score_as_they_do_alone(monkeypatch):
    made = generate(users=300, items=80, entries=5000)

    def trials(costly_rank):
        monkeypatch.setattr("coded_als.factorizations.full.search._COSTLY_RANK", costly_rank)
        states, rows = [], list(zip(made.users.tolist(), made.items.tolist(), strict=True))
        coded_als.tune(rows, objective="full", user="0", item="1", progress=states.append)
        return [(trial.options, round(trial.metrics.ndcg, 9)) for trial in states[-1].trials]

    alone = trials(10**9)
    assert len({ndcg for options, ndcg in alone if options.get("popularity")}) > 1
    assert trials(1) == alone
