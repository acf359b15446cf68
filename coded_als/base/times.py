"""The usual spellings of a time, in files, events, cells and filters alike. No zone means UTC."""

import bisect
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
WEEKDAY = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_DATES = [
    r"(19|20)\d\d[-/.](0?[1-9]|1[0-2])[-/.][0-3]?\d",
    r"[0-3]?\d[-/.][0-3]?\d[-/.](19|20)?\d\d",
    r"(19|20)\d\d[-/](0[1-9]|1[0-2]|w[0-5]\d)",
    r"(19|20)\d{6}t\d{4,6}z?",
    r"[01]\d [0-3]?\d, (19|20)\d\d",
    r"(19|20)\d\d年\d\d?月\d\d?日",
    rf"{WEEKDAY}[0-3]?\d[-/ ]?{_MONTH}[-/ ,]*\d\d(\d\d)?",
    rf"{WEEKDAY}{_MONTH} +[0-3]?\d(st|nd|rd|th)?,? (\d{{4}}|{CLOCK}.* \d{{4}})",
]
WRITTEN = rf"({'|'.join(_DATES)})((t|[ _:]|, | at ){CLOCK}.{{0,40}})?|{CLOCK}"
# From 1995 to 2039, in seconds or in thousandths, millionths or billionths of one.
UNIX = r"([89]|1\d|2[01])\d{8}(\d{3}){0,3}(\.\d+)?|[89]\.\d+e\+?0?8|[12]\.\d+e\+?(0?9|12|15|18)"
COMPACT = (
    r"(19[7-9]|20[0-3])\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?)?(\.0)?"
)
_DAY, _MONTH_NUMBER = r"(0[1-9]|[12]\d|3[01])", r"(0[1-9]|1[0-2])"
PACKED = rf"[0-3]\d{_MONTH_NUMBER}{_DAY}|({_DAY}{_MONTH_NUMBER}|{_MONTH_NUMBER}{_DAY})(19|20)\d\d"
SERIAL_1970 = 25_569  # the day that a spreadsheet counts for 1970-01-01
EITHER_ORDER = r"[0-3]?\d[-/][0-3]?\d[-/](\d\d)?\d\d\b"
SERIAL_2100 = 73_051
UNIT_STEPS = 1e11, 1e14, 1e17  # a Unix time above each is in a unit a thousand times smaller

_WRITTEN = re.compile(WRITTEN, re.I)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK_AND_ZONE = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?( ?(?P<half>[ap])m)?"
    r" ?(z|utc|gmt)? ?((?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)


class EitherOrder(ValueError):
    """A date such as 01/02/2024 could have the day or the month first."""


def time_of(given: str | float) -> datetime | None:
    """Return a written time, a Unix time in any unit, or a date such as 20240131; or else None."""
    text = str(given).strip()
    with suppress(ValueError, OverflowError):
        if re.fullmatch(COMPACT, text) and len(digits := text.removesuffix(".0")) > 6:
            return datetime.strptime(digits.ljust(14, "0"), "%Y%m%d%H%M%S").replace(tzinfo=UTC)
        number = float(text)
        seconds = number / 1000 ** bisect.bisect_left(UNIT_STEPS, abs(number))
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    return written_time(text)


def written_time(text: str, day_first: bool | None = None) -> datetime | None:
    """Return the time in a text that is one, or else None. It may raise `EitherOrder`."""
    if len(text) > 100 or not _WRITTEN.fullmatch(text):
        return None
    with suppress(ValueError):
        moment = datetime.fromisoformat(text.upper())
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    text, since_midnight = re.sub(r"(?<=\d{4}):(?=\d\d:)", " ", text.lower()), timedelta()
    if clock := _CLOCK_AND_ZONE.search(text):
        hour, minute, second, hours, minutes = (
            float((clock[name] or "0").replace(",", "."))
            for name in ("hour", "minute", "second", "hours", "minutes")
        )
        if hour > 23 or max(minute, second) >= 60:
            return None
        hour = hour % 12 + 12 * (clock["half"] == "p") if clock["half"] else hour
        zone = timedelta(hours=hours, minutes=minutes) * (-1 if clock["sign"] == "-" else 1)
        since_midnight = timedelta(hours=hour, minutes=minute, seconds=second) - zone
        text = f"{text[: clock.start()].rstrip('t_ ,').removesuffix(' at')} {text[clock.end() :]}"
    days = set()
    for year, month, day in _orders(text.strip(), day_first):
        with suppress(ValueError):
            century = 0 if year > 99 else 2000 if year < 69 else 1900
            days.add(datetime(century + year, month, day, tzinfo=UTC))
    if len(days) > 1:
        raise EitherOrder(f"{text.strip()!r} could have the day or the month first")
    return days.pop() + since_midnight if days else None


def _orders(date: str, day_first: bool | None) -> list[tuple[int, int, int]]:
    """Return each way to read a date as a year, a month and a day."""
    numbers, named = [int(n) for n in re.findall(r"\d+", date)], re.search(_MONTH, date)
    if re.search(r"[a-z]", re.sub(rf"^{WEEKDAY}|{_MONTH}|(?<=\d)(st|nd|rd|th)", "", date)):
        return []  # such as a zone's name, which is too vague to be heeded
    if named and len(numbers) == 2:
        return [(numbers[1], _MONTHS.index(named[1]) + 1, numbers[0])]
    if re.fullmatch(r"\d{4}[-/]\d\d", date):
        numbers.append(1)
    if len(numbers) != 3:
        return []
    first, second, third = numbers
    if first > 99:
        return [(first, second, third)]
    day_first = day_first if re.match(EITHER_ORDER, date) else "." in date
    orders = {True: (third, second, first), False: (third, first, second)}
    return [*orders.values()] if day_first is None else [orders[day_first]]
