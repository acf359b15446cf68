"""Hands a replica's deferred events over to the master."""

import time
from collections.abc import Callable

from common.serving.admission import Handover, HandoverReceipt
from serving_service.outbox import Outbox

_PAGES_A_STEP = 10
_RETRY_SECONDS = 2  # after the master has refused some


class Handovers:
    """Empties the outbox. The master knows each event by its id, so any may be sent again."""

    def __init__(self, outbox: Outbox, send: Callable[[Handover], HandoverReceipt]) -> None:
        self._outbox, self._send = outbox, send
        self._stored: list[int] = []  # the numbers of those that the master has taken
        self._erased: int | None = None
        self._retry_at, self._has_remnants = 0.0, False
        self.refusals: dict[str, str] = {}  # by the dataset's name

    def step(self, erased: int) -> bool:
        """Hand some events over, and return whether any were taken.

        The served log must have all that the master had after the last step. `erased` is the
        position of its last erasure.
        """
        self._outbox.delete(self._stored)
        self._stored = []
        is_after_erasure = erased != self._erased
        if is_after_erasure or time.monotonic() >= self._retry_at:
            found = ((n, self._hand_over(n, is_after_erasure)) for n in self._outbox.names())
            self.refusals = {name: refusal for name, refusal in found if refusal}
            is_stuck = self.refusals and not self._stored
            self._retry_at = time.monotonic() + _RETRY_SECONDS if is_stuck else 0
        self._erased = erased
        self._has_remnants |= is_after_erasure or bool(self._stored)
        if self._has_remnants and not self._stored:
            self._outbox.purge()
            self._has_remnants = False
        return bool(self._stored)

    def _hand_over(self, name: str, is_after_erasure: bool) -> str:
        """Return why the master refuses the name's events, or else an empty text."""
        refusal = ""
        for turn, page in enumerate(self._outbox.pages(name), 1):
            receipt = self._send(Handover(name=name, events=list(page.values())))
            numbers, refusal = list(page), receipt.refusal
            self._outbox.delete(numbers[place] for place in receipt.erased)
            self._has_remnants |= bool(receipt.erased)
            self._stored += [] if refusal else numbers
            # After an erasure every page is shown, so that the master can say what must go.
            if (refusal or turn == _PAGES_A_STEP) and not is_after_erasure:
                break
        return refusal
