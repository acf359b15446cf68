"""Erases users from all that the master stores.

The users are first written to the table `erasing`, which is emptied last. Every step in between can
be repeated, so a master that was killed during an erasure finishes it at its next start.
"""

import math
import sqlite3
import uuid
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from coded_als.api import Erasure
from coded_als.base.arrays import Array, panels
from coded_als.base.errors import NotFound
from coded_als.base.files import link_or_copy
from coded_als.base.npy import map_arrays, save_arrays
from coded_als.base.scratch import PANEL_ENTRIES, Scratch
from coded_als.base.texts import common_rows, id_array, packed, unpacked
from coded_als.data.baskets import BasketIds, numbered_by_user
from coded_als.recommenders.files import to_arrays
from coded_als.recommenders.recommender import STARTS
from common.logs import log
from common.serving.log import purge
from master_service.jobs.erased_notes import erase_from_notes
from master_service.jobs.store import JobStore
from master_service.storage.folder import DataFolder
from master_service.storage.ingest import CATALOG_FILE

# Keeps the jobs on these datasets from running, for the length of a block.
Holding = Callable[[Collection[str]], AbstractContextManager[object]]
# For each array of a model's histories, the array of its dataset that has the same numbers.
_HISTORY = {"history_items": "items", "history_values": "values", "history_times": "times"}


def erase(folder: DataFolder, users: Sequence[str], holding: Holding) -> Erasure:
    """Erase these users, and those of any erasure that failed. Return once no file holds them."""
    database = folder.database
    with folder.turn(alone=True):
        folder.log.begin_epoch()
        with database.transaction():
            database.for_each("INSERT INTO erasing VALUES (?)", [(user,) for user in users])
            folder.log.note_erased(users)
            folder.experiments.erase(users)
            events = database.query(
                "SELECT position, user FROM events WHERE user IN (SELECT user FROM erasing)"
            )
            # Each row of `erased` deletes its event by a trigger, here and on the replicas. The
            # NULL row makes replicas purge their copies even if the users have no events now.
            rows = [*((position,) for position, _ in events), (None,)]
            database.for_each("INSERT INTO erased VALUES (NULL, ?)", rows)
        found, datasets, models = _finish(folder, holding)
    found = found.union(user for _, user in events).intersection(users)
    counts = len(found), len(events), len(datasets), len(models)
    log.info("an erasure removed %d users, with %d events, from %d datasets and %d models", *counts)
    return Erasure(users=len(found), events=len(events), datasets=datasets, models=models)


def is_unfinished(folder: DataFolder) -> bool:
    return bool(folder.database.query("SELECT 1 FROM erasing LIMIT 1"))


def finish_erasure(folder: DataFolder) -> bool:
    """Finish any erasure that a crash cut short, before jobs run. Return whether there was one."""
    if not is_unfinished(folder):
        return False
    try:
        _finish(folder, lambda _: nullcontext())
    except (OSError, sqlite3.Error) as error:  # the master must start, so that room can be made
        log.error("an erasure is unfinished (%s); ask for it again", error)
    return True


def _finish(folder: DataFolder, holding: Holding) -> tuple[set[str], list[str], list[str]]:
    """Rewrite the files, and return the users, datasets and models that were found."""
    database, jobs = folder.database, JobStore(folder.database)
    noted = database.query("SELECT DISTINCT user FROM erasing WHERE user IS NOT NULL")
    users, found = id_array([user for (user,) in noted]), set[str]()
    models: dict[str, set[str]] = {}
    with folder.datasets.keeping_files(), folder.models.keeping_files():
        datasets = [d for d in sorted(folder.datasets.records.ids()) if _has_any(folder, d, users)]
        with holding(datasets):
            for job in jobs.all():
                if job.spec.dataset in datasets:
                    folder.drop_checkpoints(job.id)
            erase_from_notes(folder, users)
            # A dataset's old files go only with its models' links to them, so those come next.
            trained_on = {model.id: model.dataset for model in folder.models.records.all()}
            for dataset in sorted(folder.datasets.records.ids()):
                with suppress(NotFound):  # it has just been deleted
                    found |= _erase_from_dataset(folder, dataset, users, jobs)
                own = (model for model in trained_on if trained_on[model] == dataset)
                models |= {model: _erase_from_model(folder, model, users) for model in own}
            rest = folder.models.records.ids() - models.keys()
            models |= {model: _erase_from_model(folder, model, users) for model in rest}
    # The ids must be gone before the purge. Their rows stay, so a crash has the purge repeated.
    with folder.renaming():  # its listeners make `Intake` count the waiting events again
        database.query("UPDATE erasing SET user = NULL")
    with database.connection() as connection:
        purge(connection)
    with database.transaction():
        database.query("DELETE FROM erasing")
    return found.union(*models.values()), datasets, sorted(m for m in models if models[m])


def _has_any(folder: DataFolder, dataset: str, users: Array) -> bool:
    ids = unpacked(map_arrays(folder.datasets.root / dataset))["user_ids"]
    return bool(len(common_rows(ids, users)[0]))


def _erase_from_dataset(folder: DataFolder, dataset: str, users: Array, jobs: JobStore) -> set[str]:
    shelf = folder.datasets
    arrays = unpacked(map_arrays(shelf.folder(dataset)))
    rows = np.sort(common_rows(arrays["user_ids"], users)[0])
    found = set(arrays["user_ids"][rows].tolist())
    if found:
        arrays = _dataset_without_users(arrays, rows, shelf.scratch)
    entries = arrays["values" if "values" in arrays else "matrix"].size
    events = len(arrays["event_values"]) if "event_values" in arrays else entries
    if not entries:  # nothing could be trained on it
        for job in jobs.unfinished():
            if job.spec.dataset == dataset:
                job.state, job.error = "failed", "all the users of its dataset were erased"
                jobs.put(job)
        shelf.delete(dataset, force=True)
        return found
    with folder.renaming():
        record = shelf.get(dataset)
        record.users, record.entries, record.events = len(arrays["user_ids"]), entries, events
        shelf.records.put(record)
    if found:
        with shelf.rewriting(dataset, folder.scratch) as draft:
            save_arrays(draft, packed(arrays))
            if (table := shelf.root / dataset / CATALOG_FILE).exists():
                link_or_copy(table, draft / CATALOG_FILE)
    return found


def _dataset_without_users(arrays: dict[str, Any], rows: Array, scratch: Scratch) -> dict[str, Any]:
    """Return a dataset's stored arrays without the users at `rows`, and without their baskets."""
    by_user = [name for name in ("user_ids", "matrix") if name in arrays]
    of_events = "event_starts" if "event_starts" in arrays else "starts"
    left = arrays | _without_users(arrays, rows, by_user, "", [], scratch)
    for prefix in ("", "event_"):
        names = [prefix + name for name in ("values", "items", "times")]
        names += ["baskets"] if of_events == f"{prefix}starts" else []
        by_entry = [name for name in names if name in arrays]
        left |= _without_users(arrays, rows, [], f"{prefix}starts", by_entry, scratch)
    if "baskets" in left:
        ids = BasketIds(left.pop("basket_text"), left.pop("basket_starts"))
        baskets, kept = numbered_by_user(left.pop("baskets"), ids, left[of_events], scratch)
        if kept:
            left |= {"baskets": baskets, "basket_text": kept.text, "basket_starts": kept.starts}
    return left


def _erase_from_model(folder: DataFolder, model: str, users: Array) -> set[str]:
    shelf, found = folder.models, set[str]()
    with suppress(NotFound):  # it has just been deleted
        data = shelf.read(model)
        rows = np.sort(common_rows(data.user_ids, users)[0])
        found = set(data.user_ids[rows].tolist())
        if found:
            scratch, left = folder.datasets.scratch, dict[str, Any]()
            for per in data.starts():
                by_user = [] if left else list(data.per("user"))
                left |= _without_users(
                    vars(data), rows, by_user, STARTS[per], [*data.per(per)], scratch
                )
            data = replace(data, **left | _equal_arrays(folder, shelf.get(model).dataset, left))
            with shelf.rewriting(model, folder.scratch) as draft:
                save_arrays(draft, to_arrays(data))
        with folder.renaming():  # after the files, as a new revision makes replicas fetch them
            if (record := shelf.get(model)).users != len(data.user_ids):
                record.users, record.revision = len(data.user_ids), uuid.uuid4().hex[:12]
                shelf.records.put(record)
    return found


def _equal_arrays(folder: DataFolder, dataset: str | None, left: dict[str, Any]) -> dict[str, Any]:
    """Return the dataset's arrays that equal a model's histories, so that both share one file."""
    own = map_arrays(folder.datasets.root / dataset) if dataset else {}
    return {
        name: own[theirs]
        for name, theirs in _HISTORY.items()
        if name in left and theirs in own and np.array_equal(left[name], own[theirs])
    }


def _without_users(
    arrays: dict[str, Any],
    rows: Array,
    by_user: Sequence[str],
    starts: str,
    by_entry: Sequence[str],
    scratch: Scratch,
) -> dict[str, Any]:
    """Return the named arrays without the users at the sorted `rows`.

    Those in `by_user` have a row for each user, and those in `by_entry` one for each entry. The
    array named `starts` says where each user's entries begin.
    """
    count = len(arrays["user_ids"])
    kept = np.column_stack([np.append(0, rows + 1), np.append(rows, count)])
    left = {name: _spans(arrays[name], kept, scratch) for name in by_user}
    if by_entry:
        bounds = arrays[starts]
        left |= {name: _spans(arrays[name], bounds[kept], scratch) for name in by_entry}
        left[starts] = np.append(0, np.delete(np.diff(bounds), rows).cumsum()).astype(bounds.dtype)
    return left


def _spans(array: Array, spans: Array, scratch: Scratch) -> Array:
    """Return these spans of an array's rows as one array, which is on disk if it is large."""
    pieces = [array[start:stop] for start, stop in spans.tolist()]
    if array.dtype.kind not in "iuf":
        return np.concatenate(pieces)
    width, length = math.prod(array.shape[1:]), sum(map(len, pieces))
    parts = (
        piece[rows].ravel() for piece in pieces for rows in panels(len(piece), width, PANEL_ENTRIES)
    )
    return scratch.joined(parts, length * width, array.dtype).reshape(length, *array.shape[1:])
