"""Work waits its turn for room, caches give way, and jobs take turns on a worker."""

import threading
import time

from common.accounts import Account
from tests.support.processes import until
from worker_service.turns import Turns, Usage


def test_small_work_passes_large_work_until_it_would_starve_it():
    account = Account(10)
    running, large = account.open(6, "running"), account.open(9, "large")
    assert account.take(running)
    assert account.obstacle(large) is running
    with account.open(2, "small") as small:
        assert account.take(small)  # the large one has to wait anyway
        account.close(running)
        assert account.obstacle(large) is small
        later = account.open(2, "later")
        assert account.obstacle(later) is large
    assert account.take(large)
    assert not account.take(later)


def test_caches_give_way_least_recently_used_first():
    account, dropped = Account(10), []
    for key in "abc":
        account.cache(key, 3, lambda key=key: dropped.append(key))
    account.touch("a")
    claim = account.open(3, "job")
    assert (account.take(claim), dropped) == (True, ["b"])
    assert (account.grow(claim, 11), dropped) == (False, ["b"])
    assert (account.grow(claim, 10), dropped) == (True, ["b", "c", "a"])


def test_a_new_slots_task_runs_in_the_middle_of_a_long_one_and_never_beside_it():
    turns, done, log = Turns(), threading.Event(), []

    def long_task():
        with turns.taken(usage := Usage()):
            while not done.is_set():
                log.append("long")
                time.sleep(0.005)
                turns.offer(usage)

    def short_task():
        with turns.taken(Usage()):
            log.append("short")
            time.sleep(0.05)
            log.append("short")

    threading.Thread(target=long_task, daemon=True).start()
    until(lambda: log)
    threading.Thread(target=short_task, daemon=True).start()
    until(lambda: log.count("short") == 2 and log[-1] == "long")
    done.set()
    assert log[log.index("short") + 1] == "short"
