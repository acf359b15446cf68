"""Writes NumPy's file formats straight from the arrays' memory.

NumPy's own writers copy an array on its way into an archive, and on a full disk raise an error that
does not say so.
"""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.files import replacing

_PIECE_BYTES = 1 << 18  # still in the cache for writing, after the archive's checksum has read it


def write_npy(file: IO[bytes], array: Array) -> None:
    header = np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(file, header)
    raw = array.ravel("F" if header["fortran_order"] else "C").view(np.uint8).data
    for start in range(0, len(raw), _PIECE_BYTES):
        file.write(raw[start : start + _PIECE_BYTES])


def save_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write what `numpy.savez` would, whole or not at all."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_npy(member, np.asarray(array))
