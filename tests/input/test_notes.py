"""A message that names a user keeps the id as data, so that an erasure can take it out."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from coded_als.api import Dataset, ReadOptions
from coded_als.base.notes import quoted, without_users
from coded_als.reading import ReadContext, read, read_alike
from coded_als.schema.datasets import FOR_STORING
from coded_als.schema.limits import ReadLimits
from common.accounts import Account
from master_service.jobs.erased_notes import erase_from_notes
from master_service.jobs.store import JobStore
from master_service.storage.folder import DataFolder
from tests.support.processes import ROOT

DATED = "".join(f"u{n},x,2024-01-01\n" for n in range(20))


@pytest.mark.parametrize(
    ("user", "rows"),
    [
        ("#ann", "#ann,x,2024-01-01\n"),
        ("1.2e+15", "1.2e+15,x,2024-01-01\n"),
        ("bob", "u1,x,bob\n"),
        ("u7", "U7,x,2024-01-01\n"),
        ("u-7", "u-7,x,2024-01-01\n"),
    ],
)
def test_each_note_that_names_a_user_can_lose_the_name_after_storing(tmp_path, user, rows):
    (tmp_path / "old").write_text(f"user,item,date\n{DATED}")
    (tmp_path / "new").write_text(f"user,item,date\n{DATED.replace('u7,', 'u8,')}{rows}")
    context = ReadContext(ReadOptions(), ReadLimits(), tmp_path)
    old, context.earlier, _ = read(tmp_path / "old", context)
    _, reading, notes = read_alike(old, tmp_path / "new", context)
    dataset = Dataset(id="d", users=1, items=1, entries=1, reading=reading, notes=notes)
    stored = pickle.loads(pickle.dumps(dataset)).model_dump_json(context=FOR_STORING)
    dataset = Dataset.model_validate_json(stored)
    assert json.loads(dataset.model_dump_json())["notes"] == notes
    assert repr(user) in " ".join(notes)
    left = " ".join(without_users(note, {quoted(user), "'user'"}) for note in dataset.notes)
    assert (user in left.lower(), left.count("(erased)")) == (False, 1)


def test_messages_of_an_earlier_format_lose_an_erased_user(tmp_path):
    folder, long = tmp_path / "folder", "o'hara" * 9
    shutil.copytree(ROOT / "tests/formats/data-3/folder", folder)
    notes = [
        "read as text, delimiter ',': users in column '0', items in '1'",
        "users that were matched to another spelling in the dataset: 1, such as 'Ann' for 'ann'",
        f"warning: the user {quoted(long)} has 90 of the rows, and the dataset's '\\N' none",
        "the user '0' and the user 'stays'",
    ]
    findings = [{"check": "flood", "detail": notes[2]}]
    with closing(sqlite3.connect(folder / "master.db", isolation_level=None)) as database:
        for table, fields in ("datasets", {"notes": notes}), ("jobs", {"error": notes[2]}):
            patch = json.dumps(fields | {"findings": findings})
            database.execute(f"UPDATE {table} SET document = json_patch(document, ?)", [patch])
    opened = DataFolder(folder, Account(1 << 30))
    assert opened.datasets.records.all()[0].notes == notes
    erase_from_notes(opened, np.array(["ann", long, "0"]))
    dataset, job = opened.datasets.records.all()[0], JobStore(opened.database).all()[0]
    flood = notes[2].replace(quoted(long), "(erased)")
    assert dataset.notes == [
        notes[0],
        notes[1].replace("'Ann' for 'ann'", "(erased)"),
        flood,
        "the user (erased) and the user 'stays'",
    ]
    assert dataset.findings[0].detail == job.findings[0].detail == job.error == flood
