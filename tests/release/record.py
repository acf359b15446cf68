"""Writes the record of a release: `python -m tests.release.record COMMIT`."""

import json
import sys
from pathlib import Path

from coded_als import local_cluster
from tests.release.surface import collect

RECORDS = Path(__file__).with_name("records")
RELEASES = ["4139c67", "22618c2", "32d514a"]  # oldest first


def compact(lines):
    """Leave out each document of the routes that `coded_als.api` describes in the same way."""
    text = json.dumps(lines)

    def fields(owner):
        found = {n.removeprefix(owner): v for n, v in lines.items() if n.startswith(f"{owner} ")}
        return json.loads(json.dumps(found).replace('"@wire ', '"@document '))

    titles = [name.split()[1] for name in lines if name.startswith("wire ")]
    same = {title for title in titles if fields(f"wire {title}") == fields(f"document {title}")}
    for title in same:
        text = text.replace(f'"@wire {title}"', f'"@document {title}"')
    return {
        name: line
        for name, line in json.loads(text).items()
        if not (name.startswith("wire ") and name.split()[1] in same)
    }


def as_text(lines):
    rows = [f"{json.dumps(name)}: {json.dumps(line)}" for name, line in sorted(lines.items())]
    return "{\n" + ",\n".join(rows) + "\n}\n"


if __name__ == "__main__":
    [commit] = sys.argv[1:]
    with local_cluster(3) as url:
        text = as_text(compact(collect(url)))
    with (RECORDS / f"{commit}.json").open("x") as file:
        file.write(text)
