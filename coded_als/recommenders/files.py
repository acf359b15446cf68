"""A model's file: an `.npz` with one member for each of the model's arrays."""

import zipfile
import zlib
from collections.abc import Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from coded_als.base.errors import CodedALSError
from coded_als.base.files import replacing
from coded_als.base.npy import write_npz
from coded_als.base.texts import packed, unpacked
from coded_als.catalog.table import Catalog
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.recommender import KINDS, STARTS, Recommender, TrainingRecord

# Each format only adds to the one before, so no file needs migrating. A model is written in the
# earliest format that holds it, so that earlier releases can open it.
#   2: options that a reader of format 1 would misread
#   3: ids of variable length
#   4: recency, transitions, popularity and attributes
#   5: other kinds than a pair of factors
FORMAT_VERSION = 5


def to_arrays(model: Recommender) -> dict[str, Any]:
    """Return all that a model's file holds."""
    own = {name: getattr(model, name) for name in (*STARTS.values(), *model.arrays())}
    return (
        packed({name: array for name, array in own.items() if array is not None})
        | (model.catalog.as_arrays() if model.catalog else {})
        | ({} if model.kind == FactorPair.kind else {"kind": model.kind})
        | {"training": model.training.model_dump_json(), "format_version": model.file_format}
    )


def from_arrays(stored: Mapping[str, Any], source: object = "the model") -> Recommender:
    """Return the model that `to_arrays` gave these for, in this release or an earlier one."""
    if (version := int(stored["format_version"])) > FORMAT_VERSION:
        raise CodedALSError(f"{source} has format {version}; upgrade coded-als to open it")
    arrays = unpacked(stored)
    name = str(arrays.get("kind", FactorPair.kind))
    if name == "learnt":
        import_module("coded_als.recommenders.learnt")  # it loads Numba, which takes a while
    if name not in KINDS:
        raise CodedALSError(f"{source} is of the kind {name!r:.40}; upgrade coded-als to open it")
    kind = KINDS[name]
    return kind(
        **{name: arrays[name] for name in arrays.keys() & {*STARTS.values(), *kind.arrays()}},
        training=TrainingRecord.model_validate_json(arrays["training"].item(), extra="ignore"),
        catalog=Catalog.among(arrays),
    )


def save_model(model: Recommender, path: Path) -> None:
    with replacing(path) as file:
        write_npz(file, to_arrays(model))


def load_model(source: str | PathLike[str] | BinaryIO) -> Recommender:
    """Read a model file of this format or an earlier one, and refuse a damaged one."""
    faults = (ValueError, LookupError, EOFError, TypeError, zipfile.BadZipFile, zlib.error)
    try:
        with np.load(source, allow_pickle=False) as file:
            model = from_arrays(file, source)
        if not model.is_consistent():
            raise ValueError
    except faults:
        raise CodedALSError(
            f"{source} is not a model file, or is damaged; `coded-als fit` writes one"
        ) from None
    return model


def is_model_file(path: Path) -> bool:
    """Return whether a file is meant as a model's, even if it is damaged."""
    if path.suffix == ".npz" or not zipfile.is_zipfile(path):
        return path.suffix == ".npz"
    with zipfile.ZipFile(path) as archive:
        return "format_version.npy" in archive.namelist()
