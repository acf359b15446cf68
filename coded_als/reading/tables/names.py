"""Recognises columns by their usual names, ignoring case, blanks and punctuation."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

Role = Literal["user", "item", "value"]

# What spreadsheets call the last row or column of a pivot table.
TOTAL = r"(?i)^((grand )?totals?|sum|average):?$"

_MOST_NAMES = 1000  # that are searched; a table with more columns is a matrix
_USERS = (
    "user customer reviewer member visitor client account reader listener player person profile"
)
_USERS += (
    " buyer viewer rater subscriber shopper cust session benutzer nutzer kunde utilisateur usuario"
)
_ITEMS = "item movie product track song book article anime game business recipe video film sku isbn"
_ITEMS += " asin parentasin content joke beer hotel restaurant place app post artist album show"
_ITEMS += " stockcode title artikel produkt produit producto pelicula"
_VALUES = "rating ratings rate score stars star value overall preference weight confidence strength"
_VALUES += " count plays playcount clicks views quantity bewertung note valoracion puntuacion"
_VALUES += " listencount viewcount clickcount purchasecount playtime watchtime"


def _spellings(nouns: str, short: str) -> list[str]:
    """Return the column names for these nouns, best first, so that `movieId` beats `title`."""
    ids = [form for noun in nouns.split() for form in (f"{noun}id", f"id{noun}", noun, f"{noun}s")]
    rest = [
        noun + ending
        for ending in ("idx", "index", "no", "key", "code", "name", "title")
        for noun in nouns.split()
    ]
    return ids + short.split() + rest


_NAMES: dict[Role, list[str]] = {
    "user": _spellings(_USERS, "uid u"),
    "item": _spellings(_ITEMS, "iid i aid"),
    "value": [*_VALUES.split(), "r"],
}
_RANKS = {role: {name: names.index(name) for name in names} for role, names in _NAMES.items()}


def plain(name: str) -> str:
    """Return a name in lower case, without accents, blanks or punctuation."""
    return "".join(char for char in unicodedata.normalize("NFKD", name).lower() if char.isalnum())


def find(role: Role, names: Sequence[str]) -> list[int]:
    """Return the positions of the best name for this role: several only if it is repeated."""
    ranks = [_rank(role, name) for name in names[:_MOST_NAMES]]
    best = min((rank for rank in ranks if rank is not None), default=None)
    return [position for position, rank in enumerate(ranks) if rank == best and best is not None]


def names_a_pair(names: Sequence[str]) -> bool:
    """Return whether these names include both a user column and an item column."""
    return bool(find("user", names) and find("item", names))


def is_index(name: str) -> bool:
    """Return whether this is a name that pandas, R or a database gives to row numbers."""
    return plain(name) in (
        "",
        "unnamed0",
        "unnamed01",
        "index",
        "level0",
        "indexlevel0",
        "id",
        "row",
        "rowid",
    )


def is_time(name: str) -> bool:
    if re.search(r"(play|watch|dwell|listen)time|^times(?!tamp)|timespent", plain(name)):
        return False  # a length of time or a count, which can be a value
    return bool(
        re.search(r"time|date|created|updated|^ts$|^year$|^(rated|added)(at|on)$", plain(name))
    )


def is_event_time(name: str) -> bool:
    """Return whether a column of this name says when an entry was made, whatever it holds."""
    about_entry = "(event|unix|unixreview|review|rating|order|invoice|purchase|click|t)?"
    stamps = "(timestamp|datetime|date|dat|ts|eventtime)|time|(created|updated|rated|added)(at|on)?"
    return bool(re.fullmatch(f"{about_entry}({stamps})(ms|s|utc)?", plain(name.split(":")[0])))


def is_price(name: str) -> bool:
    return _has_word(name, "price prices cost amount revenue fee spend preis prix precio")


def is_attribute(name: str) -> bool:
    """Return whether this names a code, or a fact about a user or an item, and so no rating."""
    words = "category cat class type kind genre code zip zipcode postcode age gender sex channel "
    words += "store shop country region brand department lat latitude lon lng longitude phone "
    words += "release released birth dob signup registered joined published year"
    is_count = _has_word(name, "count counts num of total per")
    is_label = _has_word(name, "no session hour weekday month week page") and not is_count
    return _has_word(name, words) or is_label or plain(name).endswith("id")


def _has_word(name: str, words: str) -> bool:
    own = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return not {word.lower() for word in own}.isdisjoint(words.split())


def _rank(role: Role, name: str) -> int | None:
    """Return how well a name suits a role, where lower is better, or None if it does not."""
    ranks = _RANKS[role]
    # Units and types follow some names: "Rating (1-5)", "user_id:token".
    rank = ranks.get(plain(re.split(r"[(\[:]", name)[0]))
    if rank is None and role == "value" and plain(name).endswith(("rating", "score")):
        return len(ranks) + _has_word(name, "average avg mean imdb critic")
    return rank
