"""Checks events, in the same way on the master and on a replica that defers them."""

import hashlib
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from pydantic import BaseModel, Field, FiniteFloat

from coded_als.api import Event
from coded_als.base.amounts import readings_of
from coded_als.base.errors import Problem
from coded_als.base.times import SERIAL_1970, SERIAL_2100
from coded_als.schema.changes import CLOCK_ALLOWANCE_HOURS

HANDOVER_PATH = "/v1/replication/events"


class Checked(NamedTuple):
    """An event as it is stored."""

    user: str
    item: str
    value: FiniteFloat
    time: FiniteFloat
    basket: str | None


class EventRules(BaseModel):
    """What the events of one dataset's name may be."""

    weights: dict[str, float]
    liked: float  # the value of an event that gives none
    most: float  # the largest size of a value
    max_id_length: int
    has_dates: bool = False  # whether its times are dates, and no counts

    def checked(self, events: Sequence[Event], now: float) -> list[Checked]:
        """Return the events as they are stored, or raise for the first that is bad."""
        rows = []
        for number, event in enumerate(events):
            user, item = str(event.user), str(event.item)
            basket = None if event.basket is None else str(event.basket)
            for field, given in (("basket", basket or ""), ("user", user), ("item", item)):
                check_length(f"events.{number}.{field}", given, self.max_id_length)
            value, time = self._value_of(number, event.value), _seconds_of(number, event.time, now)
            if self.has_dates and SERIAL_1970 <= time < SERIAL_2100:  # a spreadsheet's days
                moment = datetime.fromtimestamp(round((time - SERIAL_1970) * 86_400), UTC)
                time = _seconds_of(number, moment, now)
            rows.append(Checked(user, item, value, time, basket))
        return rows

    def _value_of(self, number: int, given: float | str | None) -> float:
        if given is None:
            return self.liked
        if isinstance(given, str) and given.strip().lower() in self.weights:
            return self.weights[given.strip().lower()]
        amounts = {*readings_of(given).values()} if isinstance(given, str) else set()
        if len(amounts) > 1 and "," in str(given):
            raise Problem(
                f"events.{number}.value: the comma in {given!r:.60} could mark decimals or "
                "thousands; give a number"
            )
        try:
            value = float(min(amounts, key=abs) if amounts else given)
        except ValueError:
            known = f"one of {', '.join(self.weights)}"
            way_out = known if self.weights else "upload the dataset with weights"
            raise Problem(
                f"events.{number}.value: {given!r:.60} has no weight; give a number, or {way_out}"
            ) from None
        if not abs(value) <= self.most:
            raise Problem(
                f"events.{number}.value: {value:g} is far outside the dataset's values; an event "
                f"may have {self.most:g} at most"
            )
        return value


class Deferred(NamedTuple):
    """An event that a replica has acknowledged."""

    event: Checked
    digest: str  # of its id, in hexadecimal
    arrived: float


class Handover(BaseModel):
    """Deferred events of one dataset's name, on their way from a replica to the master."""

    name: str
    events: list[Deferred] = Field(max_length=1000)


class HandoverReceipt(BaseModel):
    erased: list[int]  # the places of the events whose users were erased after they arrived
    refusal: str = ""  # why the others must wait on, if they must


def check_length(place: str, given: str, most: int) -> None:
    if len(given) > most:
        raise Problem(
            f"{place}: an id may have {most} characters; raise CODED_ALS_MAX_ID_LENGTH for more"
        )


def digest_of(name: str, event_id: object) -> bytes:
    """Return what an event's id is kept as. The id itself may name a user who is erased later."""
    if event_id is None:
        return b""
    return hashlib.blake2b(f"{name}/{event_id}".encode(), digest_size=16).digest()


def _seconds_of(number: int, moment: datetime | None, now: float) -> float:
    if moment is None:
        return now + 1e-6 * number  # so that events without times keep their order
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    if moment.timestamp() > now + CLOCK_ALLOWANCE_HOURS * 3600:
        raise Problem(
            f"events.{number}.time: {moment.isoformat(timespec='seconds')} is in the future. It "
            f"may be {CLOCK_ALLOWANCE_HOURS} hours ahead of the master's clock, which says "
            f"{datetime.fromtimestamp(now, UTC).isoformat(timespec='seconds')}; correct it, or "
            "leave it out"
        )
    return moment.timestamp()
