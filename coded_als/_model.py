"""A trained model and its file."""

import zipfile
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import NDArray

from coded_als._errors import CodedALSError
from coded_als._files import replacing

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Recommendations:
    user: str
    items: list[str]
    scores: list[float]


class Model:
    def __init__(self, arrays: dict[str, NDArray[Any]]) -> None:
        self._arrays = arrays
        self.user_factors = arrays["user_factors"]
        self.item_factors = arrays["item_factors"]
        self.user_ids = arrays["user_ids"]
        self.item_ids = arrays["item_ids"]

    @classmethod
    def load(cls, path: str | PathLike[str] | BinaryIO) -> Self:
        try:
            with np.load(path, allow_pickle=False) as file:
                return cls(dict(file))
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise CodedALSError(f"{path} is not a model file; `coded-als fit` writes one") from None

    def save(self, path: str | PathLike[str]) -> None:
        arrays: dict[str, Any] = self._arrays | {"format_version": np.array(_FORMAT_VERSION)}
        with replacing(Path(path)) as file:
            np.savez(file, **arrays)

    def recommend(self, user: str | int, n: int = 10) -> Recommendations:
        """The user's n best items among those they have not rated."""
        row = self._user_rows.get(str(user))
        if row is None:
            raise CodedALSError(f"user {user!r} is not in this model")
        if n < 1:
            raise CodedALSError(f"n must be at least 1, not {n}")
        scores = self.item_factors @ self.user_factors[row]
        start, stop = self._arrays["history_starts"][row : row + 2]
        scores[self._arrays["history_items"][start:stop]] = -np.inf
        best = np.argsort(-scores, kind="stable")[: min(n, len(scores) - (stop - start))]
        return Recommendations(str(user), self.item_ids[best].tolist(), scores[best].tolist())

    @cached_property
    def _user_rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.user_ids.tolist())}
