"""Writes every user's recommendations, holding one batch of them at a time."""

import itertools
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from coded_als.internal.serving.model_data import ModelData
from coded_als.internal.serving.ranking import Ranker

_FRAME_ROWS = 250_000  # bounds how many rows are held before they are written
# A spreadsheet runs text that starts like this as a formula, unless it is a plain negative number.
_FORMULA = r"^\s*[=+@\-\t\r\n＝＋－＠]"
_NUMBER = r"^-\d+(\.\d+)?$"


def write_csv(data: ModelData, ranker: Ranker, file: BinaryIO) -> None:
    ids = pl.col("user", "item")
    is_formula = ids.str.contains(_FORMULA) & ~ids.str.contains(_NUMBER)
    inert = pl.when(is_formula).then(ids.str.replace("^", "'")).otherwise(ids)
    for number, frame in enumerate(_frames(data, ranker)):
        # Quoted, or a spreadsheet that splits at semicolons could find a formula inside an id.
        text = frame.with_columns(inert).write_csv(
            include_header=not number, quote_style="non_numeric"
        )
        file.write(text.encode())


def write_parquet(data: ModelData, ranker: Ranker, file: BinaryIO) -> None:
    frames = _frames(data, ranker)
    first = next(frames)
    # Polars cannot append to a Parquet file, but it can write one from a stream of frames.
    source = register_io_source(lambda *_: itertools.chain([first], frames), schema=first.schema)
    source.sink_parquet(file)


def _frames(data: ModelData, ranker: Ranker) -> Iterator[pl.DataFrame]:
    """Yield every known user's recommendations, as frames of user, place, item and score."""
    user_ids, item_ids = pl.Series(data.user_ids), pl.Series(data.item_ids)
    rows, done, held = np.flatnonzero(data.user_counts), 0, []
    for ranked in ranker.known_users(rows):
        user, place = np.nonzero(np.isfinite(ranked.scores))
        columns = {
            "user": user_ids.gather(rows[done + user]),
            "place": place + 1,
            "item": item_ids.gather(ranked.items[user, place]),
            "score": ranked.scores[user, place],
        }
        held.append(pl.DataFrame(columns))
        done += len(ranked.items)
        if done == len(rows) or sum(map(len, held)) >= _FRAME_ROWS:
            yield pl.concat(held)
            held = []
