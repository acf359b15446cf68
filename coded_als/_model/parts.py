"""What a model consists of, and its file: an `.npz` with one array for each field."""

import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from coded_als._errors import CodedALSError
from coded_als._files import replacing
from coded_als.api import Evaluation, JobOptions

Array: TypeAlias = NDArray[Any]

# Entry n takes a file's arrays from format n + 1 to n + 2. A released entry never changes.
_MIGRATIONS: list[Callable[[dict[str, Any]], dict[str, Any]]] = []
FORMAT_VERSION = len(_MIGRATIONS) + 1


class Training(BaseModel):
    """Stored as JSON text. A later field needs a default that is right for earlier files."""

    options: JobOptions  # with the regularization that was in force
    loss: float
    mean: float
    lowest: float
    highest: float
    has_history: bool
    metrics: Evaluation | None = None


@dataclass(frozen=True)
class Parts:
    user_ids: Array
    item_ids: Array
    user_factors: Array
    item_factors: Array
    # A score is the product of the factors plus both biases. The users' includes the mean rating.
    user_biases: Array
    item_biases: Array
    # Entries in training. An id with none is unknown.
    user_counts: Array
    item_counts: Array
    # Each user's items and their values, as a CSR matrix.
    history_starts: Array
    history_items: Array
    history_values: Array
    training: Training

    def history(self, row: int) -> tuple[Array, Array]:
        entries = slice(self.history_starts[row], self.history_starts[row + 1])
        return self.history_items[entries], self.history_values[entries]

    def save(self, path: Path) -> None:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays |= {"training": self.training.model_dump_json(), "format_version": FORMAT_VERSION}
        with replacing(path) as file:
            np.savez(file, allow_pickle=False, **arrays)

    @classmethod
    def load(cls, source: str | PathLike[str] | BinaryIO) -> Self:
        faults = (ValueError, LookupError, EOFError, TypeError, zipfile.BadZipFile, zlib.error)
        try:
            with np.load(source, allow_pickle=False) as file:
                if (version := int(file["format_version"])) > FORMAT_VERSION:
                    raise CodedALSError(
                        f"{source} has format {version}; upgrade coded-als to open it"
                    )
                arrays: dict[str, Any] = dict(file)
            for migrate in _MIGRATIONS[version - 1 :]:
                arrays = migrate(arrays)
            arrays["training"] = Training.model_validate_json(
                arrays["training"].item(), extra="ignore"
            )
            parts = cls(**{field.name: arrays[field.name] for field in fields(cls)})
            if not parts._is_consistent():
                raise ValueError
        except faults:
            raise CodedALSError(
                f"{source} is not a model file, or is damaged; `coded-als fit` writes one"
            ) from None
        return parts

    def _is_consistent(self) -> bool:
        users, items, rank = len(self.user_ids), len(self.item_ids), self.training.options.rank
        return (
            (self.user_factors.shape, self.item_factors.shape) == ((users, rank), (items, rank))
            and len(self.user_biases)
            == len(self.user_counts)
            == len(self.history_starts) - 1
            == users
            and len(self.item_biases) == len(self.item_counts) == items
            and len(self.history_items) == len(self.history_values) == self.history_starts[-1]
            and self.history_items.max(initial=0) < items
        )
