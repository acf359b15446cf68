"""Keeps a little disk space in reserve, so that a full disk can record deletions and failures."""

import errno
import os
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

from coded_als.base.errors import DiskFull, describe_bytes

_RESERVE_BYTES = 4 << 20
_FULL = "the master's disk is full; delete datasets or models, and try again"


class Disk:
    """The reserve file, which is deleted to make room when the disk fills up."""

    def __init__(self, root: Path) -> None:
        self._reserve = root / ".reserve"
        self.restock()

    def restock(self) -> None:
        """Write the reserve file, if it is missing and there is room for it."""
        with suppress(OSError):
            has_room = self.free > 2 * _RESERVE_BYTES
            if has_room and not self._reserve.exists():
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros might be compressed

    @property
    def free(self) -> int:
        return shutil.disk_usage(self._reserve.parent).free

    def check_room(self, kept_free: float = 0) -> None:
        """Refuse new work while the reserve file is gone, or fewer bytes are free than these."""
        if not self._reserve.exists():
            self.restock()
            if not self._reserve.exists():
                raise DiskFull(_FULL)
        if kept_free and self.free < (kept_free := kept_free + _RESERVE_BYTES):
            raise DiskFull(
                f"the master's disk is full but for {describe_bytes(kept_free)}, which it keeps "
                "for recovering; run `coded-als refresh NAME` for each name and then `coded-als "
                "prune --keep 1`, or give it more room"
            )

    def make_room(self) -> None:
        """Free the reserve if a deletion could not be recorded without it."""
        if self.free < _RESERVE_BYTES // 4:
            self._reserve.unlink(missing_ok=True)

    def problem(self, error: BaseException) -> DiskFull | None:
        """If a full disk caused this error, free the reserve and return `DiskFull`."""
        is_full = (
            getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            or os.strerror(errno.ENOSPC) in str(error)  # as Polars passes it on
        )
        if not is_full:
            return None
        self._reserve.unlink(missing_ok=True)
        return DiskFull(_FULL)
