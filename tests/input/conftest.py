import io
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from coded_als.api import ReadOptions
from coded_als.reading import ReadContext, read_here
from coded_als.reading import read as read_file
from coded_als.schema.limits import ReadLimits
from coded_als.sources import as_file, options_for
from coded_als.sources.objects import in_memory

collect_ignore = ["fuzz.py"]  # it needs Atheris, which only `make fuzz` installs
ROOMY = ReadLimits(max_unpacked_bytes=1 << 26, max_side=10**6, max_id_length=100)


def rows_of(ratings):
    """Each event as (user, item, value, time, basket), in the stored order."""
    events = ratings.events
    cells, none = events.cells, [None] * len(events)
    users = ratings.user_ids.repeat(np.diff(cells.indptr))
    times = none if events.times is None else [t if t == t else None for t in events.times.tolist()]
    baskets = events.basket_ids.of(events.baskets) if events.basket_ids else none
    columns = users.tolist(), ratings.item_ids[cells.indices].tolist(), cells.data.tolist()
    return list(zip(*columns, times, baskets, strict=True))


def assert_same(found, ratings, notes):
    """A frame or a matrix that is read in memory must give what its file does."""
    other, _, other_notes = found
    for name in ("user_ids", "item_ids", "times"):
        np.testing.assert_array_equal(getattr(other, name), getattr(ratings, name), strict=True)
    for name in ("indptr", "indices", "data"):
        ours, theirs = getattr(other.sparse(), name), getattr(ratings.sparse(), name)
        np.testing.assert_array_equal(ours, theirs, strict=True)
    assert rows_of(other) == rows_of(ratings)
    assert other_notes[1:] == notes[1:]  # the first names the format


@pytest.fixture(scope="session")
def read():
    """Reads text, bytes or a Python object as the master would."""

    def read(data, limits=ROOMY, **options):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "upload")
            source = data.encode() if isinstance(data, str) else data
            with as_file(source) as file:
                path.write_bytes(file.read())
            overrides = options_for(source, ReadOptions(**options))
            ratings, reading, notes = read_file(path, ReadContext(overrides, limits, path.parent))
            if not isinstance(in_memory(source), bytes | str | Path | list | io.IOBase):
                assert_same(read_here(source, options), ratings, notes)
            users, items, matrix = (
                ratings.user_ids.tolist(),
                ratings.item_ids.tolist(),
                ratings.matrix,
            )
            if isinstance(matrix, np.ndarray):
                cells = np.ndenumerate(matrix)
            else:
                stored = matrix.tocoo()
                cells = zip(zip(stored.row, stored.col, strict=True), stored.data, strict=True)
            cells = {(users[row], items[column]): float(value) for (row, column), value in cells}
            rows = rows_of(ratings)
            times = (
                None
                if ratings.times is None
                else dict(zip(cells, ratings.times.tolist(), strict=True))
            )
        return SimpleNamespace(
            rows=rows,
            times=times,
            cells=cells,
            users=users,
            items=items,
            reading=reading,
            notes=" | ".join(notes),
        )

    return read
