"""Writes all that a master stores as one tar file, and fills an empty master from one.

The file starts with `backup.json`, which gives its format, and ends with `checksums.json`. Between
them lie the data folder's files under their own paths.
"""

import hashlib
import io
import json
import re
import shutil
import sqlite3
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

from coded_als.api import Dataset, Inventory, Job, ModelInfo
from coded_als.base.errors import Conflict, Problem
from coded_als.base.files import link_or_copy, replacing, sync_folder
from coded_als.schema.base import ID
from common.serving.log import TABLES
from master_service.storage.database import FORMAT_VERSION, Database, Table
from master_service.storage.folder import DataFolder

_FIRST, _LAST, _DATABASE = "backup.json", "checksums.json", "master.db"
_PATH = re.compile(
    rf"master\.db|(datasets|models)/{ID.pattern}/\w+\.np[yz]|checkpoints/{ID.pattern}\.(npz|json)"
)
_TABLES = "datasets", "models", "jobs", "rounds", "names", "experiments", "experiment_users"
# SQLite's own table of sequences keeps the log's positions from being used again.
_LOG_TABLES = *TABLES, "event_ids", "pruned", "erasing", "sqlite_sequence"
_CHUNK_BYTES = 1 << 20


def write_backup(folder: DataFolder, file: BinaryIO) -> None:
    """Write the master's state of one moment, while it goes on working."""
    with tempfile.TemporaryDirectory(dir=folder.scratch) as name:
        snapshot = Path(name)
        with folder.turn():
            _take_snapshot(folder, snapshot)
        checksums: dict[str, str] = {}
        with tarfile.open(fileobj=file, mode="w|", bufsize=_CHUNK_BYTES // 16) as archive:
            _add_json(archive, _FIRST, {"format": FORMAT_VERSION, "version": version("coded-als")})
            for path in sorted(path for path in snapshot.rglob("*") if path.is_file()):
                # A file that a model shares with its dataset becomes a link, here too.
                member = archive.gettarinfo(path, path.relative_to(snapshot).as_posix())
                with path.open("rb") as content:
                    if member.islnk():
                        checksums[member.name] = checksums[member.linkname]
                    else:
                        checksums[member.name] = hashlib.file_digest(content, "sha256").hexdigest()
                    content.seek(0)
                    archive.addfile(member, content)
            _add_json(archive, _LAST, checksums)


def check_empty(folder: DataFolder) -> None:
    if any(folder.database.query(f"SELECT 1 FROM {table} LIMIT 1") for table in _TABLES):
        raise Conflict(
            "this master has datasets, models or jobs of its own; restore into one with an empty "
            "data folder"
        )


def restore_backup(folder: DataFolder, backup: Path) -> Inventory:
    """Fill an empty master from a backup. One that is refused changes nothing."""
    staged = backup.with_name("staged")
    faults = tarfile.TarError, ValueError, LookupError, TypeError, EOFError, sqlite3.DatabaseError
    try:
        _unpack(backup, staged)
        backup.unlink()
        with closing(Database(staged / _DATABASE)) as database:
            inventory = _adopt(folder, staged, database, _inventory(database, staged))
    except faults as error:
        if folder.disk.problem(error):
            raise
        raise Problem(
            f"the file is not a backup, or is damaged ({str(error).splitlines()[0][:200]}); take "
            "it again"
        ) from None
    folder.models.migrate()
    return inventory


def _take_snapshot(folder: DataFolder, snapshot: Path) -> None:
    """Copy the database, and link to its records' files, which are never changed in place."""
    shelves = folder.datasets, folder.models
    with folder.datasets.keeping_files(), folder.models.keeping_files(), ExitStack() as stack:
        with folder.database.lock:
            copy_database = stack.enter_context(folder.database.snapshot())
            owners = [shelf.root / each for shelf in shelves for each in shelf.records.ids()]
        copy_database(snapshot / _DATABASE)
        for path in (path for owner in [*owners, folder.checkpoints] for path in owner.iterdir()):
            relative = path.relative_to(folder.root)
            if _PATH.fullmatch(relative.as_posix()):
                with suppress(FileNotFoundError):  # a checkpoint whose job has just ended
                    link_or_copy(path, snapshot / relative)


def _add_json(archive: tarfile.TarFile, name: str, document: object) -> None:
    content, member = json.dumps(document).encode(), tarfile.TarInfo(name)
    member.size = len(content)
    archive.addfile(member, io.BytesIO(content))


def _unpack(backup: Path, staged: Path) -> None:
    """Write a backup's files into a new folder, and raise unless they are all there and whole."""
    found: dict[str, str] = {}
    with tarfile.TarFile(backup) as archive:
        members = iter(archive)
        about = _read_json(archive, next(members, None), _FIRST)
        if about["format"] > FORMAT_VERSION:
            raise Problem(
                f"the backup is from the newer coded-als {about.get('version')!s:.40}, in format "
                f"{about['format']}; upgrade this master"
            )
        for member in members:
            if member.name == _LAST:
                if _read_json(archive, member, _LAST) != found or _DATABASE not in found:
                    raise ValueError("its files do not match their checksums")
                return
            if not _PATH.fullmatch(member.name) or member.name in found:
                raise ValueError(f"it holds {member.name[:80]!r}")
            if member.islnk():
                found[member.name] = found[member.linkname]
                link_or_copy(staged / member.linkname, staged / member.name)
                continue
            (staged / member.name).parent.mkdir(parents=True, exist_ok=True)
            checksum = hashlib.sha256()
            with replacing(staged / member.name) as file:
                for piece in _pieces(archive, member):
                    checksum.update(piece)
                    file.write(piece)
            found[member.name] = checksum.hexdigest()
    raise ValueError("it is cut short")


def _pieces(archive: tarfile.TarFile, member: tarfile.TarInfo) -> Iterator[bytes]:
    if (
        member.type != tarfile.REGTYPE
        or member.issparse()
        or not (content := archive.extractfile(member))
    ):
        raise ValueError(f"{member.name[:80]!r} is no plain file")
    return iter(lambda: content.read(_CHUNK_BYTES), b"")


def _read_json(archive: tarfile.TarFile, member: tarfile.TarInfo | None, name: str) -> Any:
    if not member or member.name != name or member.size > 64 * _CHUNK_BYTES:
        raise ValueError(f"it lacks {name}")
    return json.loads(b"".join(_pieces(archive, member)))


def _inventory(database: Database, staged: Path) -> Inventory:
    """Return the ids in a backup's database, and raise unless each record is sound."""
    tables: dict[str, Table[Any]] = {
        "datasets": Table(database, "dataset", Dataset),
        "models": Table(database, "model", ModelInfo),
        "jobs": Table(database, "job", Job),
    }
    ids = {kind: [record.id for record in table.all()] for kind, table in tables.items()}
    for kind, table in tables.items():
        has_files = kind == "jobs" or all((staged / kind / each).is_dir() for each in ids[kind])
        if set(ids[kind]) != table.ids() or not all(map(ID.fullmatch, ids[kind])) or not has_files:
            raise ValueError(f"its {kind} do not match their files")
    return Inventory(**ids)


def _adopt(folder: DataFolder, staged: Path, database: Database, inventory: Inventory) -> Inventory:
    """Move the files in, then the records. After a crash in between, the files are swept away."""
    for job in Table(database, "job", Job).select(
        "WHERE json_extract(document, '$.state') = 'running'"
    ):
        Table(database, "job", Job).put(job.model_copy(update={"state": "queued", "phase": None}))
    with folder.renaming():
        check_empty(folder)
        for kind, ids in (("datasets", inventory.datasets), ("models", inventory.models)):
            for record_id in ids:
                shutil.rmtree(folder.root / kind / record_id, ignore_errors=True)
                (staged / kind / record_id).replace(folder.root / kind / record_id)
            sync_folder(folder.root / kind)
        for checkpoint in staged.glob("checkpoints/*"):
            checkpoint.replace(folder.checkpoints / checkpoint.name)
        for table in (*_TABLES, *_LOG_TABLES):
            folder.database.query(f"DELETE FROM {table}")  # the log may have outlived its datasets
            marks = ", ".join("?" * len(database.query(f"PRAGMA table_info({table})")))
            rows = database.rows(f"SELECT * FROM {table}")
            folder.database.for_each(f"INSERT INTO {table} VALUES ({marks})", rows)
        folder.log.disown_followers()
    return inventory
