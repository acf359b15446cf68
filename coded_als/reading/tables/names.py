"""Recognises columns by whole words of their names, ignoring case, blanks and punctuation."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

Role = Literal["user", "item", "value", "basket"]

# What spreadsheets call the last row or column of a pivot table.
TOTAL = r"(?i)^((grand )?totals?|sum|average):?$"

_MOST_NAMES = 1000  # only the first names are searched, since a wider table is a matrix
_USERS = "user customer reviewer member visitor client account reader listener player person"
_USERS += " profile buyer viewer rater subscriber shopper cust session benutzer nutzer kunde"
_USERS += " utilisateur usuario"
_ITEMS = "item movie product track song book article anime game business recipe video film sku isbn"
_ITEMS += " asin parentasin content joke beer hotel restaurant place app post artist album show"
_ITEMS += " stockcode title artikel produkt produit producto pelicula"
_VALUES = "rating ratings rate score stars star value overall preference weight confidence strength"
_VALUES += " count plays playcount clicks views quantity bewertung note valoracion puntuacion"
_VALUES += " listencount viewcount clickcount purchasecount playtime watchtime qty"
# Words that are joined to the front of others, as in "orderdate" and "myrating".
_PREFIXES = f"{_USERS} {_ITEMS} event order invoice purchase click review rating unix unixreview "
_PREFIXES += "start end first last created updated release birth sale transaction visit log date "
_PREFIXES += "my avg average mean imdb critic star overall final total"
_ATTRIBUTES = "category cat class type kind genre zip zipcode postcode age gender sex channel "
_ATTRIBUTES += "country region brand department lat latitude lon lng longitude phone "
_ATTRIBUTES += "release released birth dob signup registered joined published year"
_DONE = "ordered|purchased|bought|sold|paid|placed|viewed|seen|clicked|watched|played|occurred"
_ROW_NUMBERS = "unnamed0 unnamed01 index level0 indexlevel0 id row rowid"
_ID_ENDINGS = "id sku isbn asin uuid guid key hash email code no number name title"  # best first
_WORDS_IN_ID = r"(max|min|over|under|out|high|low|top|win|winning)?bid|\w*(paid|valid|void|liquid)|"
_WORDS_IN_ID += "aid|acid|avid|fluid|grid|humid|hybrid|kid|lipid|mid|rapid|rigid|solid|vivid"


def _spellings(nouns: str, short: str) -> list[str]:
    """Return the column names for these nouns, best first, so that `movieId` beats `title`."""
    ids = [form for noun in nouns.split() for form in (f"{noun}id", f"id{noun}", noun, f"{noun}s")]
    rest = [
        noun + ending
        for ending in ("idx", "index", "no", "key", "code", "name", "title")
        for noun in nouns.split()
    ]
    return [name for name in ids + short.split() + rest if name != "postcode"]


_BASKETS = "basket invoice order transaction receipt cart session"
_NAMES: dict[Role, list[str]] = {
    "user": _spellings(_USERS, "uid u"),
    "item": _spellings(_ITEMS, "iid i aid"),
    "value": [*_VALUES.split(), "r"],
    "basket": [
        form
        for noun in _BASKETS.split()
        for form in (
            *(noun + ending for ending in ("id", "no", "number", "num", "nr", "key", "code", "")),
            f"id{noun}",
        )
    ],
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


def hint(role: Role, name: str) -> int | None:
    """Return how well a longer name such as `user_pseudo_id` suits ids; lower is better."""
    words, endings = words_of(name), _ID_ENDINGS.split()
    nouns = _USERS if role == "user" else f"{_ITEMS} lineitem".replace(" title", "")
    is_about = not set(words).isdisjoint(nouns.split()) or (role, words) == ("user", ["email"])
    if not is_about or words[-1] not in endings or _has_word(name, _ATTRIBUTES):
        return None
    return endings.index(words[-1])


def names_a_pair(names: Sequence[str]) -> bool:
    """Return whether these names include both a user column and an item column."""
    return bool(find("user", names) and find("item", names))


def hints_at_a_pair(names: Sequence[str]) -> bool:
    """Return whether there are longer names for both, such as `Customer Email`, `Product SKU`."""
    roles: tuple[Role, ...] = ("user", "item")
    words = [name for name in names if not any(map(str.isdigit, name))]  # "user_id_7" is an id
    return all(any(hint(role, name) is not None for name in words) for role in roles)


def is_index(name: str) -> bool:
    """Return whether this is a name that pandas, R or a database gives to row numbers."""
    return plain(name) in ("", *_ROW_NUMBERS.split())


def is_time(name: str) -> bool:
    if re.search(r"(play|watch|dwell|listen)time|timespent", plain(name)):
        return False  # a length of time, which can be a value
    stems = "time|timestamp|timestamps|datetime|date|dates|created|updated"
    is_alone = re.fullmatch(r"ts|year|(rated|added|created|updated)(at|on)", plain(name))
    is_alone = is_alone or re.fullmatch(rf"(\w{{3,}}ed|{_DONE})(at|on)", "".join(words_of(name)))
    return bool(is_alone) or any(_ends_in(word, stems) for word in words_of(name))


def is_event_time(name: str) -> bool:
    """Return whether a column of this name says when an entry was made, whatever it holds."""
    about_entry = "(event|unix|unixreview|review|rating|order|invoice|purchase|click|t)?"
    stamps = "(timestamp|datetime|date|dat|ts|eventtime)|time|(created|updated|rated|added)(at|on)?"
    stamps += f"|({_DONE})(at|on)"
    return bool(re.fullmatch(f"{about_entry}({stamps})(ms|s|utc)?", plain(name.split(":")[0])))


def is_clock(name: str) -> bool:
    """Return whether this could name the time of day, and no length of time."""
    is_length = _has_word(name, "duration length elapsed spent total run running")
    is_named = is_time(name) or _has_word(name, "clock hour zeit uhrzeit heure hora ora tijd")
    return is_named and not is_length


def is_price(name: str) -> bool:
    return _has_word(name, "price prices cost amount revenue fee spend preis prix precio")


def is_attribute(name: str) -> bool:
    """Return whether this names a code, or a fact about a user or an item, and so no rating."""
    is_count = _has_word(name, "count counts num of total per")
    is_label = _has_word(name, "no session hour weekday month week page") and not is_count
    last = "".join(words_of(name)[-1:])
    is_id = last.endswith("id") and not re.fullmatch(_WORDS_IN_ID, last)
    return _has_word(name, f"{_ATTRIBUTES} code store shop") or is_label or is_id


def is_place(name: str) -> bool:
    """Return whether this names an item's place in a list or a basket."""
    last = "".join(words_of(name)[-1:])
    return last in ("position", "pos", "sequence", "seq", "line") or plain(name).endswith(
        ("cartorder", "sortorder", "linenumber", "lineno")
    )


def is_order(name: str) -> bool:
    return _has_word(name, "order invoice transaction receipt basket cart ticket")


def is_kind(name: str) -> bool:
    return _has_word(name, "event action behavior behaviour interaction activity type kind status")


def words_of(name: str) -> list[str]:
    """Return a name's words in lower case, without any unit or type that follows them."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name.split(":")[0])
    return [plain(word) for word in re.findall(r"[^\W\d_]+", spaced)]


def _has_word(name: str, words: str) -> bool:
    return not set(words_of(name)).isdisjoint(words.split())


def _ends_in(word: str, stems: str) -> bool:
    """Return whether a word is one of these, alone or after a usual prefix."""
    found = re.fullmatch(f"(.*?)({stems})", word)
    return bool(found and found[1] in ("", *_PREFIXES.split()))


def _rank(role: Role, name: str) -> int | None:
    """Return how well a name suits a role, where lower is better, or None if it does not."""
    ranks = _RANKS[role]
    # Units and types follow some names: "Rating (1-5)", "user_id:token".
    rank = ranks.get(plain(re.split(r"[(\[:]", name)[0]))
    if rank is None and role == "value" and _ends_in("".join(words_of(name)[-1:]), "rating|score"):
        return len(ranks) + _has_word(name, "average avg mean imdb critic")
    return rank
