"""A shop that goes on asking and selling through a proxy while services are killed."""

import itertools
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from coded_als import Client, CodedALSError
from tests.support.processes import until


def ride_out(url, master, item, *, kill_master, restart_replica, start_master, token=None):
    """No request may fail, and each acknowledged event must count once. None has an id."""
    ended, receipts = threading.Event(), {}

    def shop(till):
        with Client(url, token=token, timeout=60) as front:
            for number in itertools.takewhile(lambda _: not ended.wait(0.02), itertools.count()):
                user = f"buyer-{till}-{number}"
                receipts[user] = front.send_events(
                    "shop", [{"user": user, "item": item}], deferred=True
                )
                assert front.recommend("shop", user).results[0].items

    def go_on(deferred):
        def has_more():
            assert not [till.result() for till in tills if till.done()]
            return sum(each.deferred == deferred for each in list(receipts.values())[since:]) > 30

        since = len(receipts)
        until(has_more, 120)

    def stored():
        with suppress(CodedALSError):
            return Counter(user for user in master.events("shop")["user"] if "buyer" in user)

    with ThreadPoolExecutor(3) as pool:
        tills = [pool.submit(shop, till) for till in range(3)]
        try:
            go_on(deferred=False)
            kill_master()
            go_on(deferred=True)
            restart_replica()
            go_on(deferred=True)
            start_master()
            go_on(deferred=False)
        finally:
            ended.set()
        assert [till.result() for till in tills] == [None] * 3
    until(lambda: (stored() or {}).keys() == receipts.keys(), 60, pause=0.3)
    return lambda: stored() == Counter(receipts.keys())
