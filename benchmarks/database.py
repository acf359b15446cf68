"""Uploading from PostgreSQL, against psql's copy to a file and the upload of that file."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Figure, Setup, in_turn, ratio
from benchmarks.servers import postgres
from coded_als import local_cluster

_ROWS = 5_000_000
_FILL = f"""
CREATE TABLE orders AS
SELECT (random() * 100000)::int AS user_id, (random() * 20000)::int AS item_id,
    1 + n % 5 AS rating, timestamptz '2026-01-01' + n * interval '1 second' AS time
FROM generate_series(1, {_ROWS}) AS n
"""


def measure(setup: Setup) -> Iterator[Figure]:
    with postgres() as database, local_cluster(1) as url:
        _run("psql", database, "-c", _FILL)
        upload, file = (
            (sys.executable, "-m", "coded_als", "upload", "--url", url),
            setup.scratch / "orders.csv",
        )

        def direct(rows: int = _ROWS) -> tuple[float, int]:
            return _run(*upload, database, "--query", f"SELECT * FROM orders LIMIT {rows}")

        def by_file() -> tuple[float, int]:
            copy = f"\\copy (SELECT * FROM orders LIMIT {_ROWS}) TO '{file}' (FORMAT csv, HEADER)"
            return _run("psql", database, "-c", copy)[0] + _run(*upload, str(file))[0], 0

        ours, theirs, fewer = in_turn(setup.repeats, direct, by_file, partial(direct, _ROWS // 10))
    what = f"{_ROWS:,} rows / psql's copy and the upload of its file"
    yield ratio(what, [each[0] for each in ours], [each[0] for each in theirs], at_most=2)
    most, least = (max(each[1] for each in runs) for runs in (ours, fewer))
    detail = f"{most / 1024:.0f} MiB against {least / 1024:.0f}"
    yield Figure(
        "the command's peak memory / at a tenth of the rows", most / least, 1.2, detail=detail
    )


def _run(*line: str) -> tuple[float, int]:
    """Return a command's seconds, and its peak memory in KiB."""
    started = time.perf_counter()
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{line[0]} failed")
    return time.perf_counter() - started, usage.ru_maxrss
