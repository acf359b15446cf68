"""Coverage-guided fuzzing of the project's own parsers. `make fuzz` runs every target.

A parser may refuse its input. Any other error is a fault, whose input is kept as FOLDER/fault-*.
"""

import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["coded_als", "common"]):
    from coded_als.api import ItemOptions, ReadOptions
    from coded_als.base.errors import CodedALSError, OwnFault, Problem
    from coded_als.catalog.conditions import number_of, parse_where
    from coded_als.catalog.table import Catalog
    from coded_als.reading import KnownItems, ReadContext, read, read_items
    from coded_als.schema.datasets import parse_weights
    from coded_als.schema.limits import ReadLimits
    from coded_als.schema.options import seconds_of
    from common.addresses import parse_names
    from common.wire import Frame, WireError, decode

from tests.input import test_forms as forms

LIMITS = ReadLimits(max_unpacked_bytes=1 << 22, max_side=10**5, max_id_length=100)
RATED = KnownItems(np.array(["1", "7", "12", "A1", "A2"]), "item")
# An input's first byte picks its overrides.
FOR_RATINGS = [{}] * 8 + [
    *({"layout": layout} for layout in ("ratings", "matrix", "lists")),
    *({name: choice} for name in ("header", "row_labels", "day_first") for choice in (True, False)),
    {"user": "1", "item": "0"},
    {"value": "none", "time": "2", "duplicates": "latest"},
    {"weights": "view=1,buy=5"},
    {"incomplete": "skip", "missing": "0"},
    {"delimiter": "space", "quote": "none"},
    {"decimal": ",", "quote": "'"},
    {"drop": "0", "ordered": True},
]
FOR_ITEMS = [{}] * 4 + [{"header": True}, {"header": False}, {"item": "1"}, {"drop": "1"}]
TABLES = [
    'item,title,genres,price\nA1,"Up, again",Comedy|Drama,8.0\nA2,"Two\nlines","Drama, War",9.5\n',
    "id:token\tname:token_seq\tclass:token_seq\n1\tUp\tComedy Drama\n7\tHeat\tCrime\n7\t\tWar\n",
    '{"asin": "A1", "title": "Hat", "categories": [["Sport", "Hats"], ["Sale"]]}\n',
    "sku;added;tags\nA1;2024-01-31;['a', 'b']\n012;2024-02-01T10:00Z;a > b\n",
]
TEXTS = ["genre=a|b", "price<9.5\nprice>=1e+2", '{"day": {"ge": "2024-01-31", "not": [1]}}']
TEXTS += ["view=1,buy=5.5e1", "2026-01-31T12:00:00Z", "20260131", "worker:8001,[::1]:80"]
CELLS = [(0, "genre", "a|b"), (0, "price", "9"), (1, "price", "1,5"), (1, "day", "2024-02-01")]
CATALOG = Catalog.empty(2).with_cells(CELLS)


def ratings(data, path):
    path.write_bytes(data[1:])
    options = ReadOptions(**FOR_RATINGS[data[0] % len(FOR_RATINGS)])
    with suppress(Problem):
        found, reading, notes = read(path, ReadContext(options, LIMITS, path.parent))
        assert found.matrix.shape == (len(set(found.user_ids)), len(set(found.item_ids)))
        assert np.isfinite(found.sparse().data).all()
        assert found.times is None or len(found.times) == found.entries
        (reading.model_dump_json() + "".join(notes)).encode()


def items(data, path):
    path.write_bytes(data[1:])
    options = ItemOptions(**FOR_ITEMS[data[0] % len(FOR_ITEMS)])
    with suppress(Problem):
        ids, catalog, table = read_items(path, path.parent, options, LIMITS, RATED)
        assert catalog.fits(len(set(ids)))
        table.model_dump_json()
        for column in table.columns:
            cell = catalog.texts(column, np.array([0]))[0]
            assert not cell or catalog.matching({column: cell})[0]


def texts(data, _):
    text = data[1:].decode(errors="replace")
    for parse in (parse_weights, seconds_of, parse_names):
        with suppress(ValueError):
            parse(text)
    number_of(text)
    with suppress(CodedALSError):
        CATALOG.with_cells([(0, "day", text[-30:])]).matching(parse_where(text.split("\n")))
    with suppress(WireError):
        decode(data[1:])


def main(name, folder, seconds):
    files = [*forms.RATINGS.values(), *forms.LABELLED.values(), *forms.UNLABELLED.values()]
    frame = bytes(Frame({"round": 1}, {"b": np.eye(2)}))
    targets = {ratings: files, items: TABLES + files, texts: [*TEXTS, frame]}
    [target] = [each for each in targets if each.__name__ == name]
    corpus = Path(folder, name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(targets[target]):
        if isinstance(seed, str | bytes):
            seed = seed.encode() if isinstance(seed, str) else seed
            (corpus / f"seed-{number}").write_bytes(b"\0" + seed)

    def attempt(data):
        try:
            with tempfile.TemporaryDirectory() as scratch:
                target(data or b"\0", Path(scratch, "upload"))
        except Exception as error:  # the search goes on, and keeps one input for each place
            trace = (error if isinstance(error, OwnFault) else OwnFault("", error)).trace
            module, line = re.findall(
                r"/(?:coded_als|common|input)/\S*?(\w+)\.py., line (\d+)", trace
            )[-1]
            fault = Path(folder, f"fault-{name}-{module}-{line}")
            if not fault.exists() or len(data) < fault.stat().st_size:
                fault.write_bytes(data)
                fault.with_suffix(".txt").write_text(trace)

    flags = [f"-max_total_time={seconds}", "-max_len=4096", "-timeout=20", "-rss_limit_mb=4096"]
    atheris.Setup(
        [sys.argv[0], str(corpus), f"-artifact_prefix={folder}{os.sep}fault-", *flags], attempt
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
