"""The contents of a trained model, and its file: an `.npz` with one array for each field."""

import copy
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from pydantic import BaseModel

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import CodedALSError
from coded_als.base.files import replacing
from coded_als.base.ids import Index
from coded_als.base.npy import write_npz
from coded_als.base.texts import is_variable, packed, unpacked
from coded_als.catalog.attributes import Attributes
from coded_als.catalog.table import Catalog
from coded_als.factorizations import objective_of
from coded_als.schema.metrics import Evaluation
from coded_als.schema.options import FIRST_RELEASE_RANK, JobOptions
from coded_als.solvers.objective import Objective, TrainedItems

# Entry n takes a file's arrays from format n + 1 to n + 2. A released entry never changes.
_MIGRATIONS: list[Callable[[dict[str, Any]], dict[str, Any]]] = [
    dict,  # format 2 has the same arrays, and options that a reader of format 1 would misread
    dict,  # format 3 may have ids of variable length
    dict,  # format 4 may have recency, transitions, popularity or attributes
]
FORMAT_VERSION = len(_MIGRATIONS) + 1
_OPTIONAL = "history_times", "item_inputs"


class TrainingRecord(BaseModel):
    """The options and results of the job that trained a model, stored in its file as JSON.

    A field that is added later needs a default that is right for earlier files.
    """

    options: JobOptions  # with the regularization that was in force
    loss: float
    # Of the training ratings, after any transform.
    mean: float
    lowest: float
    highest: float
    has_history: bool
    metrics: Evaluation | None = None


@dataclass(frozen=True)
class ModelData:
    """The arrays of a trained model, and the record of its training."""

    user_ids: Array
    item_ids: Array
    user_factors: Array
    item_factors: Array
    # A score is the product of the factors plus both biases. The users' includes the mean rating.
    user_biases: Array
    item_biases: Array
    # How many entries each had in training. An id with none is unknown.
    user_counts: Array
    item_counts: Array
    # Each user's items and their values, as a CSR matrix.
    history_starts: Array
    history_items: Array
    history_values: Array
    training: TrainingRecord
    # The item table. A release from before it ignores its arrays.
    catalog: Catalog | None = None
    # The time of each entry in the histories. They are kept only for `recency`, or where times
    # decide whether an event replaces a user's earlier value for the same item.
    history_times: Array | None = None
    # What an entry of each item adds to its user's vector. A linear model stores this if it has
    # transitions or attributes, since it then no longer follows from the item factors.
    item_inputs: Array | None = None
    attributes: Attributes | None = None

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.training.options)

    @cached_property
    def users(self) -> Index:
        return Index("user", self.user_ids, self.user_counts)

    @cached_property
    def items(self) -> Index:
        return Index("item", self.item_ids, self.has_vector)

    @cached_property
    def has_vector(self) -> Array:
        """Which items are known: from their entries, or from their attributes."""
        is_rated: Array = self.item_counts > 0
        return is_rated | self.item_factors.any(axis=1) if self.attributes else is_rated

    @cached_property
    def sole_users(self) -> tuple[Array, Array]:
        """The rows of the items that have exactly one entry, and the row of each one's user."""
        is_lone, entries = self.item_counts == 1, self.history_items
        parts = panels(len(entries), 1, 1 << 20)
        found = [part.start + np.flatnonzero(is_lone[entries[part]]) for part in parts]
        places = np.concatenate([np.zeros(0, int), *found])
        return entries[places], np.searchsorted(self.history_starts, places, "right") - 1

    @cached_property
    def trained_items(self) -> TrainedItems:
        arrays = self.item_factors, self.item_biases, self.item_counts
        popularity = self.training.options.popularity
        return TrainedItems(*arrays, self.training.mean, popularity, bool(self.attributes))

    @cached_property
    def longest_item(self) -> float:
        """The largest norm among the items' factors, which bounds a score's rounding."""
        return float(np.sqrt(np.vecdot(self.item_factors, self.item_factors).max(initial=0)))

    @cached_property
    def largest_bias(self) -> float:
        return float(np.abs(self.item_biases).max(initial=0))

    def indexed(self) -> Self:
        """Build the id indexes now, so that no later lookup has to wait for them."""
        for name in (
            "users",
            "items",
            "objective",
            "trained_items",
            "longest_item",
            "largest_bias",
        ):
            getattr(self, name)
        return self

    def changed(self, **given: Any) -> Self:
        """Return a copy with other users or another catalog, which keeps the items' indexes."""
        copied = copy.copy(self)
        vars(copied).update(given)
        if "user_ids" in given:
            vars(copied).pop("users", None)
        return copied

    def titles(self, items: Array) -> list[str | None] | None:
        """Return the titles of these rows of items, if the model has titles."""
        return self.catalog.titles(items) if self.catalog else None

    def history(self, row: int) -> tuple[Array, Array]:
        """Return the rows of the items that a user rated in training, and the ratings."""
        entries = slice(self.history_starts[row], self.history_starts[row + 1])
        return self.history_items[entries], self.history_values[entries]

    def times(self, row: int) -> Array | None:
        """Return the times of the entries that `history` gives, if the model has them."""
        entries = slice(self.history_starts[row], self.history_starts[row + 1])
        return None if self.history_times is None else self.history_times[entries]

    def as_arrays(self) -> dict[str, Any]:
        """Return all that a model's file holds."""
        arrays = packed({name: getattr(self, name) for name in _stored_fields()})
        return (
            arrays
            | (self.catalog.as_arrays() if self.catalog else {})
            | (self.attributes.as_arrays() if self.attributes else {})
            | {name: array for name in _OPTIONAL if (array := getattr(self, name)) is not None}
            | {
                "training": self.training.model_dump_json(),
                "format_version": self._least_format,
            }
        )

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Any]) -> Self:
        """Return the model that `as_arrays` gave these for, in this release or an earlier one."""
        arrays = unpacked(stored)
        for migrate in _MIGRATIONS[int(arrays["format_version"]) - 1 :]:
            arrays = migrate(arrays)
        arrays["training"] = TrainingRecord.model_validate_json(
            arrays["training"].item(), extra="ignore"
        )
        return cls(
            **{name: arrays[name] for name in [*_stored_fields(), *arrays.keys() & _OPTIONAL]},
            catalog=Catalog.among(arrays),
            attributes=Attributes.among(arrays),
        )

    def save(self, path: Path) -> None:
        with replacing(path) as file:
            write_npz(file, self.as_arrays())

    @classmethod
    def load(cls, source: str | PathLike[str] | BinaryIO) -> Self:
        """Read a model file of this format or an earlier one, and refuse a damaged one."""
        faults = (ValueError, LookupError, EOFError, TypeError, zipfile.BadZipFile, zlib.error)
        try:
            with np.load(source, allow_pickle=False) as file:
                version = int(file["format_version"])
                if version > FORMAT_VERSION:
                    raise CodedALSError(
                        f"{source} has format {version}; upgrade coded-als to open it"
                    )
                data = cls.from_arrays(file)
            if not data.is_consistent():
                raise ValueError
        except faults:
            raise CodedALSError(
                f"{source} is not a model file, or is damaged; `coded-als fit` writes one"
            ) from None
        return data

    @property
    def _least_format(self) -> int:
        """The earliest format that holds this model, so that earlier releases can open it."""
        options = self.training.options
        if options.recency or options.transitions or options.popularity or options.attributes:
            return 4
        is_new = (
            options.spectral_power or options.entry_regularization or options.transform != "none"
        )
        is_new = is_new or options.rank > FIRST_RELEASE_RANK
        has_long_ids = is_variable(self.user_ids) or is_variable(self.item_ids)
        return max(3 if has_long_ids else 2 if is_new else 1, self.objective.first_format)

    def is_consistent(self) -> bool:
        """Return whether the arrays' sizes agree with each other."""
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
            and (not self.catalog or self.catalog.fits(items))
            and (self.item_inputs is None or self.item_inputs.shape == (items, rank))
            and (self.history_times is None or len(self.history_times) == len(self.history_items))
        )


def _stored_fields() -> list[str]:
    """Return the fields that every model file has: those without a default of None."""
    return [field.name for field in fields(ModelData) if field.default is not None]
