"""Notes, findings and errors that name users, with each user's id kept as data beside the words.

To a reader a `Note` is a string. The master stores its parts, so that an erasure can take a user
out of a note without searching the words.
"""

from collections.abc import Collection
from typing import Self

# Words, or the ids of one user: one id, or two spellings of it.
Part = str | list[str]
_MOST_QUOTED = 40  # characters


class Note(str):
    """Text that is joined from parts: `Note("the user ", ["ann"], " is new")`."""

    parts: list[Part]

    def __new__(cls, *given: Part) -> Self:
        parts = [part for each in given for part in getattr(each, "parts", [each])]
        words = (p if isinstance(p, str) else " for ".join(map(quoted, p)) for p in parts)
        note = super().__new__(cls, "".join(words))
        note.parts = parts
        return note

    def __str__(self) -> str:
        return self  # so that `str(error)` keeps the parts of an error's message

    def __getnewargs__(self) -> tuple[Part, ...]:  # type: ignore[override]
        return tuple(self.parts)

    @property
    def names_users(self) -> bool:
        return any(isinstance(part, list) for part in self.parts)


def without_users(text: str, users: Collection[str] | None = None) -> str:
    """Return the text with "(erased)" in place of these users, who are given as `quoted` does.

    Ids are compared as they are shown, since notes of earlier formats hold a long id's start only.
    Without `users`, all are hidden. That is for logs, which no erasure reaches.
    """

    def shown(part: Part) -> Part:
        if isinstance(part, str):
            return part
        if users is None:
            return "(hidden)"
        return "(erased)" if any(quoted(name) in users for name in part) else part

    return Note(*map(shown, Note(text).parts))


def quoted(text: object) -> str:
    """Return a piece of the user's file in quotes, cut short enough for a message."""
    text = str(text)
    return repr(text if len(text) <= _MOST_QUOTED else f"{text[:_MOST_QUOTED]}…")
