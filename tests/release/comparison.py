"""What a later surface has lost of an earlier one."""

import math
import re

from tests.release.schemas import expanded


def losses(old, new):
    """A sentence for each thing that went or narrowed."""
    old, new = as_compared(old), as_compared(new)
    found = []
    for name, line in old.items():
        if name in new:
            found += [f"{name}: {loss}" for loss in narrowings(line, new[name])]
        elif parent(name) in new or parent(name) not in old:
            found.append(f"{name}: is gone")
    for name in new.keys() - old.keys():
        if new[name].get("required") and parent(name) in old and not is_plain(old[parent(name)]):
            found.append(f"{name}: is new and required")
    return sorted(found)


def is_plain(line):
    """Whether it took only numbers or text. An object that it now takes too may require fields."""
    return {type_of(each) for each in line.get("takes", ["any"])} <= {"integer", "number", "string"}


def parent(name):
    return name.rpartition(" ")[0]


def as_compared(lines):
    """Of an answer, only the fields and their types count."""
    lines = expanded(lines)
    for name, line in lines.items():
        if " answer:" in name and "takes" in line:
            lines[name] = {"gives": sorted({type_of(each) for each in line["takes"]})}
    return lines


def narrowings(old, new):
    for fact, was in old.items():
        now = new.get(fact)
        if fact == "takes":
            yield from (f"no longer takes {each}" for each in uncovered(was, now or []))
        elif fact == "gives":
            yield from (f"may now give {each}" for each in uncovered(now or ["any"], was))
        elif fact == "has":
            yield from (f"no longer has {each}" for each in was if each not in (now or []))
        elif fact != "required" and was != (now[: len(was)] if fact == "order" and now else now):
            yield f"{fact} was {was!r} and is {now!r}"
    if not old.get("required"):
        if new.get("required"):
            yield "is now required"
        elif "default" in new and "default" not in old:
            yield f"default was None and is {new['default']!r}"


def uncovered(alternatives, by):
    return [each for each in alternatives if not any(covers(other, each) for other in by)]


def covers(wide, narrow):
    if wide in (narrow, "any"):
        return True
    kinds = (type_of(wide), type_of(narrow))
    if wide.startswith("=") or not (kinds[0] == kinds[1] or kinds == ("number", "integer")):
        return False
    (low, high, rules), (least, most, kept) = limits(wide), limits(narrow)
    return low <= least and most <= high and rules <= kept


def type_of(alternative):
    if not alternative.startswith("="):
        return alternative.split()[0]
    if alternative in ("=true", "=false"):
        return "boolean"
    return "integer" if re.fullmatch(r"=-?\d+", alternative) else "string"


def limits(alternative):
    """The lowest and highest value or length, and the other rules. An open bound is just inside."""
    if alternative.startswith("="):
        text = alternative[1:]
        size = (int(text) if type_of(alternative) == "integer" else len(text), 0)
        return size, size, set()
    low, high, rules = (-math.inf, 0), (math.inf, 0), set()
    for word in alternative.split()[1:]:
        if word[0] == ">":
            low = (float(word.lstrip(">=")), int(word[1] != "="))
        elif word[0] == "<":
            high = (float(word.lstrip("<=")), -int(word[1] != "="))
        else:
            rules.add(word)
    return low, high, rules
