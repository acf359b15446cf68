"""Keeps database records and the files and names that belong to them in step.

The files are written and synced before the record, and removed after it. So a crash can leave
files without a record, which the next start sweeps away, but never a record without its files.
"""

import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Generic, TypeVar

from coded_als.api import Dataset, ModelInfo
from coded_als.base.caches import recent
from coded_als.base.errors import Conflict, NotFound
from coded_als.base.files import sync_folder
from coded_als.base.scratch import Scratch
from coded_als.data.ratings import Ratings
from coded_als.schema.base import ID, new_id
from common.logs import log
from master_service.storage.database import Table

_Record = TypeVar("_Record", Dataset, ModelInfo)
_MOST_WITH_STATISTICS = 2
_NEXT = ".next"  # ends the name of a whole folder that is about to replace another


class Shelf(Generic[_Record]):
    """A table of datasets or models, with a folder of files for each record.

    Its methods take a name wherever they take an id.
    """

    def __init__(self, records: Table[_Record], root: Path) -> None:
        self.records: Table[_Record] = records
        self.root = root
        self.names: dict[str, str] = {}  # a copy of the table, so that a lookup never blocks
        self.listeners: list[Callable[[], None]] = []  # are called after each `renaming`
        self.files_lock = threading.RLock()  # is held while a folder is mapped or replaced
        # For `keeping_files`: how many blocks are open, and the folders to delete after the last.
        self._keeping, self._keepers, self._doomed = threading.Lock(), 0, list[Path]()
        self._sizes: dict[str, int] = {}  # of the records' folders, by id
        self._largest: int | None = None
        self.reread_names()
        root.mkdir(exist_ok=True)
        for successor in root.glob(f"*{_NEXT}"):  # a crash came in the middle of `rewriting`
            _put_in_place(successor)
        known = records.ids()
        for folder in root.iterdir():
            if ID.fullmatch(folder.name) and folder.name not in known:
                shutil.rmtree(folder)

    @contextmanager
    def new_folder(self) -> Iterator[Path]:
        """Yield a new folder, named with a new record id. It is removed if the block fails."""
        folder = self.root / new_id(self.records.noun)
        folder.mkdir()
        try:
            sync_folder(self.root)
            yield folder
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise

    @contextmanager
    def rewriting(self, record_id: str, scratch: Path) -> Iterator[Path]:
        """Yield an empty folder, which then replaces the record's, whole or not at all."""
        draft = Path(tempfile.mkdtemp(dir=scratch))
        try:
            draft.chmod(self.root.stat().st_mode)
            yield draft
            sync_folder(draft)
            with self.files_lock:
                successor = draft.rename(self.root / f"{record_id}{_NEXT}")
                sync_folder(self.root)
                _put_in_place(successor)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def id_of(self, name: str) -> str:
        """Return the id that a name stands for, and anything else as it is. Never blocks."""
        return self.names.get(name, name)

    def names_of(self, record_id: str) -> list[str]:
        return sorted(name for name, owner in self.names.items() if owner == record_id)

    def get(self, name: str) -> _Record:
        """Return a record as it is stored, or raise `NotFound`."""
        with self.records.database.lock:  # so that the name cannot move in between
            return self.records.get(self.id_of(name))

    def described(self, record: _Record) -> _Record:
        """Return a record with its present names and size."""
        own = {"names": self.names_of(record.id), "size_bytes": self._size_of(record.id)}
        return record.model_copy(update=own)

    @property
    def largest(self) -> int:
        """The bytes of the largest record's files, as they were when it was first looked at."""
        with self.records.database.lock:
            if self._largest is None:
                ids = self.records.ids()
                self._sizes = {each: self._sizes.get(each) or self._size_of(each) for each in ids}
                self._largest = max(self._sizes.values(), default=0)
            return self._largest

    def _size_of(self, record_id: str) -> int:
        with suppress(FileNotFoundError):  # it is being deleted
            return sum(file.stat().st_size for file in (self.root / record_id).iterdir())
        return 0

    def folder(self, name: str) -> Path:
        """Return a record's folder, or raise `NotFound`."""
        # Through the record, so that a caller's text never becomes a path.
        return self.root / self.get(name).id

    @contextmanager
    def renaming(self) -> Iterator[None]:
        """Run a block as one transaction, then reread the names and call the listeners."""
        with self.records.database.lock:
            try:
                with self.records.database.transaction():
                    yield
            finally:
                self.reread_names()

    def move_name(self, name: str, to: str | None) -> _Record | None:
        """Make a name stand for a record, and return that; or free the name."""
        query, kind = self.records.database.query, self.records.noun
        with self.renaming():
            if to is None and name not in self.names:
                raise NotFound(f"no {kind} has the name {name!r}")
            target = None if to is None else self.get(to)
            # A rollback may return to either record, so `prune` must keep the name's events that
            # they lack. It goes by `events_until`.
            for holder in {self.names.get(name), target and target.id} - {None}:
                record = self.get(str(holder))
                record.events_until.setdefault(name, 0)
                self.records.put(record)
            query("DELETE FROM names WHERE kind = ? AND name = ?", kind, name)
            if target:
                query("INSERT INTO names VALUES (?, ?, ?)", kind, name, target.id)
        return target and self.get(target.id)

    def reread_names(self) -> None:
        database = self.records.database
        if not database.in_transaction:  # else its end will call this again
            before: dict[str, str] = self.names
            noun = self.records.noun
            self.names = dict(database.query("SELECT name, id FROM names WHERE kind = ?", noun))
            for name in (
                sorted({*before, *self.names}) if self.listeners else ()
            ):  # not at the start
                old, new = (names.get(name, "nothing") for names in (before, self.names))
                if old != new:
                    log.info("the %s name %s moved from %s to %s", noun, name, old, new)
            self._largest = None
            for listener in self.listeners:
                listener()

    def delete(self, name: str, *, force: bool = False) -> None:
        """Delete a record and its files. One that has a name needs `force`."""
        with self.renaming():
            record_id = self.get(name).id
            if (names := self.names_of(record_id)) and not force:
                raise Conflict(
                    f"{record_id} has the name {names[0]!r}, which may be in use; move the name "
                    "first, or delete with force"
                )
            self.records.database.query("DELETE FROM names WHERE id = ?", record_id)
            self.records.delete(record_id)
        with self.keeping_files():
            self._doomed.append(self.root / record_id)

    @contextmanager
    def keeping_files(self) -> Iterator[None]:
        """Run a block during which the files of deleted records stay."""
        with self._keeping:
            self._keepers += 1
        try:
            yield
        finally:
            with self._keeping:
                self._keepers -= 1
                doomed, self._doomed = ([], self._doomed) if self._keepers else (self._doomed, [])
            for folder in doomed:
                shutil.rmtree(folder, ignore_errors=True)


def _put_in_place(successor: Path) -> None:
    folder = successor.with_suffix("")
    if folder.exists():
        shutil.rmtree(folder)
    successor.rename(folder)
    sync_folder(folder.parent)


class Datasets(Shelf[Dataset]):
    """The stored datasets. The last few that jobs used keep their statistics in memory."""

    def __init__(self, records: Table[Dataset], root: Path, scratch: Scratch) -> None:
        super().__init__(records, root)
        self.scratch, self.files_lock = scratch, records.database.lock
        self._statistics = recent(_MOST_WITH_STATISTICS)

    def mapped(self, name: str) -> Ratings:
        with self.files_lock:
            return Ratings.load(self.folder(name))

    def ratings(self, name: str) -> Ratings:
        """Return a dataset's ratings for a job, with what earlier jobs found out about them."""
        ratings = self.mapped(name)
        # An erasure changes the shape, and so leaves the earlier statistics behind.
        kept = self._statistics((ratings.dataset, ratings.matrix.shape), lambda: ratings.statistics)
        return replace(ratings, scratch=self.scratch, statistics=kept)
