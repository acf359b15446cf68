"""Takes erased users' ids out of the notes, findings and errors that the master stores."""

import re
from typing import Any

from coded_als.base.arrays import Array
from coded_als.base.notes import quoted
from master_service.jobs.store import JobStore
from master_service.storage.database import Table
from master_service.storage.folder import DataFolder

# A quoted id, or two spellings of one. A column's name or position is no id.
_TEXT = r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_QUOTED_ID = re.compile(rf"(?<!\w)(?<!column )(?<!in ){_TEXT}(?: for {_TEXT})?")


def erase_from_notes(folder: DataFolder, users: Array) -> None:
    """Blank the users where a note, a finding or an error quotes one."""
    names = {quoted(user) for user in users.tolist()}

    def blanked(text: str) -> str:
        return _QUOTED_ID.sub(
            lambda found: "(erased)" if names & {*found.groups()} else found[0], text
        )

    tables: list[Table[Any]] = [folder.datasets.records, JobStore(folder.database)]
    with folder.database.transaction():
        for table, record in [(each, record) for each in tables for record in each.all()]:
            before = record.model_dump_json()
            record.notes = [blanked(note) for note in record.notes]
            for finding in record.findings:
                finding.detail = blanked(finding.detail)
            if getattr(record, "error", None):
                record.error = blanked(record.error)
            if record.model_dump_json() != before:
                table.put(record)
