"""When a running job saves its iterate, on a clock that the test moves."""

from types import SimpleNamespace

import numpy as np
import pytest

from coded_als.api import Job
from coded_als.solvers.context import Iterate
from master_service.jobs import checkpoints


@pytest.mark.parametrize(
    ("every", "writing", "expected"),
    [(0, 0, list(range(1, 13))), (5, 0, [5, 10]), (0, 0.5, [1, 6, 11]), (5, 1, [5])],
)
def test_saves_are_as_far_apart_as_asked_and_take_at_most_a_tenth_of_the_time(
    tmp_path, monkeypatch, every, writing, expected
):
    clock, saved = SimpleNamespace(now=0), []

    def write(_, fields):
        saved.append(fields["number"])
        clock.now += writing

    monkeypatch.setattr(checkpoints, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(checkpoints, "write_npz", write)
    job = Job(id="job", spec={"dataset": "ratings"})
    file = checkpoints.CheckpointFile(job, tmp_path / "job.npz", every)
    for number in range(1, 13):
        clock.now += 1
        file.offer(Iterate(number, 1.0, {"B": np.ones(3)}), save_if_due=True)
    assert saved == expected
    file.flush()
    assert saved[-1] == 12
