"""The migration of records of formats 1 to 3, whose messages had users' ids only in their words."""

import ast
import json
import re
from contextlib import suppress

from coded_als.base.notes import Note, Part

# A quoted id, or two spellings of one. What follows "column" or "in" is a column's name.
_TEXT = r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_QUOTED_ID = re.compile(rf"(?<!\w)(?<!column )(?<!in ){_TEXT}(?: for {_TEXT})?")


def with_ids_as_data(document: str) -> str:
    """Return a dataset's or a job's JSON, with each message that may name a user split in parts."""
    record = json.loads(document)
    for finding in record.get("findings", []):
        finding["detail"] = _parts(finding["detail"])
    if "reading" in record:  # a job's notes name no users
        record["notes"] = [_parts(note) for note in record["notes"]]
    if record.get("error"):
        record["error"] = _parts(record["error"])
    return json.dumps(record, ensure_ascii=False, separators=(",", ":"))


def _parts(text: str) -> str | list[Part]:
    parts, end = list[Part](), 0
    for found in _QUOTED_ID.finditer(text):
        with suppress(SyntaxError, ValueError):  # these quotes enclose no id
            ids = [ast.literal_eval(each) for each in found.groups() if each]
            if Note(ids) == found[0]:
                parts, end = [*parts, text[end : found.start()], ids], found.end()
    return [*parts, text[end:]] if parts else text
