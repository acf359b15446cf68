"""Writes NumPy's file formats straight from the arrays' memory, and maps them again.

NumPy's own writers copy an array on its way into an archive, and on a full disk raise an error that
does not say so.
"""

import os
import shutil
import zipfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.files import replacing, sync_folder
from coded_als.base.texts import is_variable

_CHUNK_BYTES = 1 << 18  # small enough to stay in the CPU's cache from checksum to write


def write_npy(file: IO[bytes], array: Array) -> None:
    if is_variable(array):
        _write_padded(file, array)
        return
    header = np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(file, header)
    raw = array.ravel("F" if header["fortran_order"] else "C").view(np.uint8).data
    for start in range(0, len(raw), _CHUNK_BYTES):
        file.write(raw[start : start + _CHUNK_BYTES])


def write_npz(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Write what `numpy.savez` would. The file need not be seekable."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_npy(member, np.asarray(array))


def save_arrays(folder: Path, arrays: Mapping[str, Any]) -> None:
    """Write a `.npy` file for each array into a new folder, and sync them to disk.

    An array that is all of a mapped file becomes a hard link to it, which takes no time or space.
    """

    def save(name: str) -> None:
        array, path = np.asarray(arrays[name]), folder / f"{name}.npy"
        is_linked = _link(array, path)
        with path.open("rb" if is_linked else "xb") as file:
            if not is_linked:
                write_npy(file, array)
                file.flush()
            os.fsync(file.fileno())

    # Together, so that one file is written while another waits for the disk.
    with ThreadPoolExecutor(8) as writers:
        list(writers.map(save, arrays))
    sync_folder(folder)


def unpack_npz(path: Path) -> None:
    """Write an `.npz` file's arrays beside it, as `save_arrays` would. It can be done again."""
    for draft in path.parent.glob(".*.part"):  # of an attempt that a crash cut short
        draft.unlink()
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with (
                archive.open(member) as source,
                replacing(path.with_name(Path(member).name)) as file,
            ):
                shutil.copyfileobj(source, file)


def map_arrays(folder: Path) -> dict[str, Array]:
    """Return a folder's arrays as read-only memory maps, so that the page cache holds them."""
    return {
        path.stem: np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
        for path in folder.glob("*.npy")
    }


def _write_padded(file: IO[bytes], texts: Array) -> None:
    """Write texts of variable length padded to the longest, a few at a time to spare memory."""
    padded = np.dtype(f"U{np.strings.str_len(texts).max(initial=1)}")
    header = {"descr": padded.str, "fortran_order": False, "shape": texts.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for part in panels(len(texts), padded.itemsize, _CHUNK_BYTES):
        file.write(texts[part].astype(padded).tobytes())


def _link(array: Array, path: Path) -> bool:
    source: Any = array
    while source is not None and not isinstance(source, np.memmap):
        source = getattr(source, "base", None)
    if source is not None and source.__array_interface__ == array.__array_interface__:
        with suppress(OSError):  # not every file system has hard links
            path.hardlink_to(str(source.filename))
            return True
    return False
