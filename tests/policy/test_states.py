import pytest

from common.messages import Health
from master_service.cluster.membership.worker import State, Worker

HEALTH = Health(instance="a", name="a", threads=1, shares=0, memory_used=0, memory_budget=1)


@pytest.fixture
def worker():
    worker = Worker("a", timeout=10, ban=60)
    assert worker.lost
    worker.answered_probe(HEALTH, 0, now=0)
    return worker


def test_silence_is_a_loss_only_after_the_timeout_since_the_last_answer(worker):
    worker.answered_probe(HEALTH, 0, now=5)
    worker.missed_probe(now=14.9)
    assert (worker.alive, worker.lost) == (False, False)
    worker.pass_time(now=15)
    assert worker.lost
    worker.answered_probe(HEALTH, 0, now=16)
    assert (worker.alive, worker.error) == (True, None)


def test_a_worker_that_answers_its_probes_is_never_lost(worker):
    worker.pass_time(now=1e6)
    assert worker.alive


def test_silence_after_a_refusal_does_not_revive_a_worker(worker):
    worker.failed_probe("refused")
    worker.missed_probe(now=1)
    assert worker.lost


def test_nothing_shortens_or_lengthens_the_time_set_aside(worker):
    worker.answered_wrongly("NaN", now=1)
    worker.failed_probe("refused")
    worker.answered_wrongly("again", now=50)
    worker.answered_probe(HEALTH, 0, now=60)
    assert (worker.state, worker.error) == (State.SET_ASIDE, "set aside for 60 s: NaN")
    worker.answered_probe(HEALTH, 0, now=61)
    assert worker.alive
