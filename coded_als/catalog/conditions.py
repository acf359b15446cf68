"""What `where` can ask of one column, and how its values are compared."""

import itertools
import json
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

from coded_als.base.amounts import readings_of
from coded_als.base.errors import CodedALSError
from coded_als.base.ids import as_id
from coded_als.base.times import written_time

SEPARATOR = "|"  # between the values of one cell
MARKS = ";>,/\n、，•"  # may part values in a file, where the reader puts SEPARATOR in their place
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*|,\d\d?)?|\.\d+)(e[-+]\d{1,3})?", re.ASCII)
_RANGES = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
_SIGNS = {"=": "eq", "!=": "not", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_Key = str | Decimal
# For each way to write a flag, the others that mean the same. PostgreSQL writes t and f.
_TRUTHS: dict[_Key, tuple[_Key, ...]] = {
    "true": (Decimal(1), "t"),
    "false": (Decimal(0), "f"),
    "t": ("true",),
    "f": ("false",),
    Decimal(1): ("true", "t"),
    Decimal(0): ("false", "f"),
}
# For each value in a column, the numbers of the texts that hold it.
ValueIndex = dict[_Key, list[int]]


def parse_where(conditions: Iterable[str]) -> dict[str, Any]:
    """Return the filter of texts such as `genres=Western` or `price<10`, or of a JSON object."""
    where: dict[str, dict[str, Any]] = {}
    for text in conditions:
        # The first = decides, so that a column's name may have < or > in it.
        parts = re.fullmatch(r"([^=]*?)([!<>]?=)(.*)", text, re.S)
        parts = parts or re.fullmatch(r"(.*?)([<>])(.*)", text, re.S)
        given: Any = {parts[1]: {_SIGNS[parts[2]]: parts[3]}} if parts else None
        if parts and parts[2] != "=":
            given = {parts[1].strip(): given[parts[1]]}
        if text.startswith("{"):
            with suppress(ValueError, RecursionError):
                given = json.loads(text)
        if not isinstance(given, dict):
            raise CodedALSError(
                f"where is {text!r:.80}, and not COLUMN=VALUE, such as genres=Western, "
                "genres!=Horror or price<10"
            )
        for column, condition in given.items():
            own = where.setdefault(column, {})
            for name, value in _operators(column, condition).items():
                if name in _RANGES and name in own:
                    raise CodedALSError(f"where has two bounds {name!r} for {column!r}; give one")
                own[name] = value if name in _RANGES else [*own.get(name, []), *_each(value)]
    return {column: own["eq"] if [*own] == ["eq"] else own for column, own in where.items()}


def parse_boost(rules: Iterable[str]) -> list[dict[str, Any]]:
    """Return the rules of texts such as `brand=Acme:2`: a condition of `where`, and a factor."""
    parsed = []
    for text in rules:
        if not (parts := re.fullmatch(r"(.+):(\d*\.?\d+)", text, re.S | re.A)):
            raise CodedALSError(f"boost is {text!r:.80}, and not like brand=Acme:2 or price>50:0.5")
        parsed.append({"where": parse_where([parts[1]]), "by": float(parts[2])})
    return parsed


def parse_at_most(limits: Iterable[str]) -> dict[str, int]:
    """Return the limits of texts such as `brand=2`."""
    parsed = {}
    for text in limits:
        if not (parts := re.fullmatch(r"(.+)=(\d{1,9})", text, re.S | re.A)):
            raise CodedALSError(f"at_most is {text!r:.80}, and not COLUMN=COUNT, such as brand=2")
        parsed[parts[1]] = int(parts[2])
    return parsed


def reindexed(index: ValueIndex, lost: Mapping[int, str], gained: Mapping[int, str]) -> ValueIndex:
    """Return a new index, for a column that has lost and gained these texts, given by number."""
    more: ValueIndex = {}
    for number, text in gained.items():
        for key in keys_of(text):
            more.setdefault(key, []).append(number)
    index = dict(index)
    for key in {key for text in lost.values() for key in keys_of(text)}:
        if left := list(itertools.filterfalse(lost.__contains__, index.pop(key, ()))):
            index[key] = left
    for key, numbers in more.items():
        index[key] = index.get(key, []) + numbers
    return index


def number_of(text: str) -> float | None:
    """Return a cell's number, or its date as seconds since 1970; or None if it has neither."""
    value = next(iter(_readings(_key(text.casefold())).values()), None)
    if isinstance(value, datetime):
        return value.timestamp()
    return None if value is None else float(value)


def tests_of(column: str, condition: Any, index: ValueIndex) -> list[tuple[list[int], bool]]:
    """Return lists of texts, each with whether a cell must be among them or must not."""
    operators = _operators(column, condition)
    tests = [
        ([n for value in _each(given) for n in _holding(index, as_id(value))], name == "eq")
        for name, given in operators.items()
        if name not in _RANGES
    ]
    bounds = {name: given for name, given in operators.items() if name in _RANGES}
    return [*tests, (_within(column, bounds, index), True)] if bounds else tests


def _operators(column: str, condition: Any) -> Mapping[str, Any]:
    if not isinstance(condition, Mapping):
        return {"eq": condition}
    if not condition or not condition.keys() <= {*_SIGNS.values()}:
        raise CodedALSError(
            f"where gives {column!r:.60} the operators {[*condition]!r:.60}; use some of lt, le, "
            "gt, ge, eq and not"
        )
    return condition


def _each(given: Any) -> Iterable[Any]:
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else given


def keys_of(text: str) -> set[_Key]:
    """Return the values by which a cell is found: all of its text, and each of its parts."""
    text = text.casefold()
    keys = set(map(_key, [text, *text.split(SEPARATOR)]))
    amounts = ({*readings_of(key).values()} for key in keys if isinstance(key, str))
    return keys.union(*[each for each in amounts if len(each) == 1])


def _key(text: str) -> _Key:
    """Return what a value is compared by. One with leading zeros is a code, and no number."""
    text = unicodedata.normalize("NFKC", text).strip()
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text


def _holding(index: ValueIndex, wanted: str) -> list[int]:
    """Return the texts that hold a value, or else all of its parts, as "Comedy, Drama" has."""
    wanted = wanted.casefold()
    if (key := _key(wanted)) in _TRUTHS:
        return [number for each in (key, *_TRUTHS[key]) for number in index.get(each, [])]
    if isinstance(key, Decimal) or key in index:
        return index.get(key, [])
    parts = (set(index.get(_key(part), [])) for part in re.split(f"[{MARKS}]", wanted))
    return list(set.intersection(*parts))


def _within(column: str, bounds: Mapping[str, Any], index: ValueIndex) -> list[int]:
    """Return the texts with a value within all the bounds. Refuse a column of another kind."""
    found = values = _ordered(column, [key for key in index if SEPARATOR not in str(key)])
    for name, given in bounds.items():
        bound = _key("" if isinstance(given, list) else as_id(given).casefold())
        [(limit, _)] = _ordered(column, [bound])
        if limit is None:
            raise CodedALSError(
                f"where compares {column!r:.60} with {given!r:.60}; {name} takes one number, or "
                "a date such as 2024-01-31"
            )
        # A few words such as "n/a" may stand among numbers, and a few titles are numbers.
        others = [str(key) for value, key in values if type(value) is not type(limit)]
        if 2 * len(others) > len(values):
            kind = "numbers" if isinstance(limit, Decimal) else "dates"
            raise CodedALSError(
                f"where compares {column!r:.60} with {given!r:.60}, and the column holds values "
                f"such as {min(others)!r:.60}, which are not {kind}; ask for values, or use not"
            )
        is_within = _RANGES[name]
        found = [(v, key) for v, key in found if type(v) is type(limit) and is_within(v, limit)]
    return [number for _, key in found for number in index[key]]


def _ordered(column: str, keys: list[_Key]) -> list[tuple[Any, _Key]]:
    """Return each value as a number, a time or None, beside its key.

    Where one can be read in two ways, the others decide: their decimal mark, or their order of day
    and month.
    """
    readings = [_readings(key) for key in keys]
    votes = Counter(next(iter(each)) for each in readings if len(each) == 1)
    values = []
    for key, own in zip(keys, readings, strict=True):
        # A comma before three digits is most often one of thousands, and the point comes first.
        way = max(own, key=votes.__getitem__, default="")
        if len(own) > 1 and way == "day" and votes["day"] == votes["month"]:
            raise CodedALSError(
                f"where compares {column!r:.60}, and {key!r} could have the day or the month "
                "first; write dates as in 2024-01-31"
            )
        values.append((own.get(way), key))
    return values


def _readings(key: _Key) -> Mapping[str, Decimal | datetime]:
    """Return a value's number or time, by the way of reading it. Without a choice the way is ""."""
    return {"": key} if isinstance(key, Decimal) else _text_readings(key)


@lru_cache(20_000)
def _text_readings(text: str) -> Mapping[str, Decimal | datetime]:
    times = {"day": written_time(text, True), "month": written_time(text, False)}
    found: dict[str, Decimal | datetime] = {way: time for way, time in times.items() if time}
    found = {**readings_of(text)} or found
    is_either_way = len(found) == 2 and len({*found.values()}) == 1
    return {"": next(iter(found.values()))} if is_either_way else found
