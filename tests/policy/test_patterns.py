"""Whichever workers straggle, the column code gives the result of no cluster, to 1e-10."""

import itertools
from collections import Counter

import numpy as np
import pytest

import coded_als
from coded_als.api import Job, JobOptions
from coded_als.codes.systematic import SystematicCode
from coded_als.jobs.run import run_job
from coded_als.planning.inputs import ClusterSpec, Workload
from coded_als.planning.planner import make_plan
from coded_als.reading import as_ratings
from coded_als.training.running import Record
from master_service.backend import ClusterBackends
from tests.policy.test_histories import SHORT, Watcher, workload_of
from tests.policy.world import ROOMY, World
from tests.support.blocks import in_blocks
from tests.support.objectives import all_scores, as_sparse, stars
from tests.support.reference import relative_error

WIDE = as_sparse(stars(200, 420, density=0.1))


class Straggling(Watcher):
    """Freezes the workers at some positions, and has the others answer in the order of theirs.

    So the first K answers come from neighbours, which decode worst.
    """

    def __init__(self, world, positions):
        super().__init__(world, Counter())
        self.positions, self.attempts = positions, []

    def round_ended(self, product, threshold, outcome, slots):
        assert outcome.met
        self.attempts.append(len(outcome.attempts))
        for slot in slots if len(self.attempts) == 1 else ():
            machine = self.world.machines[slot.worker.address]
            machine.seconds = 0.1 + slot.position / 10_000
            machine.mode = "frozen" if slot.position in self.positions else "healthy"


def arcs(workers, count, steps):
    """Return runs of positions: neighbours, and those that hold one block of rows."""
    starts = range(0, workers, max(3, workers // 3))
    return [{(at + n * step) % workers for n in range(count)} for at in starts for step in steps]


@pytest.mark.parametrize(
    ("workers", "blocks", "patterns"),
    [
        (7, 1, [*itertools.combinations(range(7), 2), *itertools.combinations(range(7), 1)]),
        (7, 2, [*itertools.combinations(range(7), 2), *itertools.combinations(range(7), 1)]),
        (16, 1, arcs(16, 4, [1])),
        (16, 3, arcs(16, 4, [1, 3])),
        (50, 1, arcs(50, 10, [1])),
        (50, 4, arcs(50, 10, [1, 4])),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
@pytest.mark.slow
def test_every_pattern(inside, monkeypatch, workers, blocks, patterns):
    monkeypatch.setattr("coded_als.planning.choice.column_code", in_blocks(blocks))
    monkeypatch.setattr("coded_als.planning.entangled.choose", lambda *_: None)
    monkeypatch.setattr("master_service.backend.products._OVERLAPPED_BYTES", 0)
    data = WIDE if blocks % 2 else WIDE.T
    expected, ratings = all_scores(coded_als.fit(data, rank=64, **SHORT)), as_ratings(data, {})
    workload = workload_of(ratings, {"rank": 64, "scheme": "coded"})
    for positions in patterns:
        with inside(World(0, [], [ROOMY], workers)) as world:
            watcher = Straggling(world, positions)
            record = Record(Job(id="job", spec=workload.options), lambda _: None)
            model = run_job(
                ratings, workload, ClusterBackends(world.pool, world, watcher, 1), record
            )
        assert (watcher.plan.code, watcher.plan.p, watcher.plan.workers) == (
            "column",
            blocks,
            workers,
        )
        assert relative_error(all_scores(coded_als.Model(model)), expected) < 1e-10, positions


@pytest.mark.parametrize(
    ("threshold", "size", "worst"),
    [(5, 7, 7.5), (4, 6, 5.5), (10, 13, 57), (11, 16, 509)],
)
def test_any_k_answers_decode_and_plain_ones_pass_through(threshold, size, worst):
    code, groups = SystematicCode(threshold, size), np.arange(1.0, threshold + 1)
    answers, found = code.weights @ groups, []
    for mixes in itertools.islice(itertools.combinations(range(size), threshold), 500):
        decoding = code.decoding(mixes)
        assert decoding.weights.T @ answers[list(mixes)] == pytest.approx(groups, abs=1e-9)
        found.append(decoding.amplification)
    assert max(found) <= code.worst_amplification(size - threshold) * 1.001 <= worst
    assert np.array_equal(code.decoding(tuple(code.plain)).weights, np.eye(threshold))


def test_the_planner_cuts_ratings_that_are_large_or_do_not_fit_and_says_why():
    def plan(entries, **cluster):
        options = JobOptions(rank=128, scheme="coded", stragglers=2)
        return make_plan(Workload(200_000, 18_000, entries, options), ClusterSpec(16, **cluster))

    assert plan(10**6).p == 1
    assert "as one block it would take" in plan(6 * 10**7).reason
    tight = plan(6 * 10**7, memory=16 * 10**7)
    assert (tight.p >= 4, tight.threshold, tight.memory_bytes <= 16e7) == (
        True,
        tight.p * tight.q,
        True,
    )
    assert "on every worker" in tight.reason
