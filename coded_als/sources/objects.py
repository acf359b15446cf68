"""Converts callers' frames, matrices and lists to the few types that the reader takes.

pandas, Polars and SciPy objects are recognised by their attributes, so that none of those libraries
is imported needlessly.
"""

import json
from os import PathLike
from typing import Any

import numpy as np

from coded_als.base.errors import CodedALSError
from coded_als.remote import Remote
from coded_als.sources.frames import as_frame, as_json
from coded_als.sources.paths import files_of


def in_memory(data: Any, *, by_position: bool = False) -> Any:
    """Return typed data as a Polars frame, a sparse matrix or an array, and other data as it is."""
    if isinstance(data, bytes | str | PathLike | Remote) or is_open(data) or files_of(data):
        return data
    if (frame := as_frame(data, index_last=by_position)) is not None:
        return frame
    if hasattr(data, "tocoo"):
        return data if data.format in ("csr", "csc", "bsr") else data.tocoo()
    if isinstance(data, list | tuple | dict) and not _is_numeric(data):
        return json.dumps(data, default=as_json).encode()
    if np.ma.isMaskedArray(data):
        from scipy.sparse import coo_array

        return coo_array((data.compressed(), np.nonzero(~np.ma.getmaskarray(data))), data.shape)
    array = np.asarray(data)
    if array.dtype != object:
        return array
    if array.ndim == 2:
        return in_memory(array.tolist())
    raise CodedALSError(
        f"cannot read a {type(data).__name__}; give a path, a matrix or a data frame"
    )


def is_open(data: Any) -> bool:
    """Return whether this is an open file. A pandas frame may have a column named `read`."""
    return callable(getattr(data, "read", None))


def _is_numeric(rows: Any) -> bool:
    """Return whether NumPy reads these rows as numbers, which makes them a matrix."""
    try:
        return np.asarray(rows).dtype.kind in "biuf"
    except ValueError:
        return False
