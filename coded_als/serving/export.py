"""Writes every user's recommendations, holding one batch of them at a time."""

import time
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.data.parquet import write_frames
from coded_als.data.ratings import id_series
from coded_als.serving.model_data import ModelData
from coded_als.serving.ranking import Ranker

_Progress = Callable[[int, int], None]  # is told how many users are done, and of how many
# Rows are written once there are this many, or once they have waited this long.
_FRAME_ROWS, _FRAME_SECONDS = 50_000, 0.25
# A spreadsheet runs text that starts like this as a formula, unless it is a plain negative number.
_FORMULA = r"^\s*[=+@\-\t\r\n＝＋－＠]"
_NUMBER = r"^-\d+(\.\d+)?$"


def write_csv(data: ModelData, ranker: Ranker, file: BinaryIO, progress: _Progress) -> None:
    ids = pl.col(pl.String)
    is_formula = ids.str.contains(_FORMULA) & ~ids.str.contains(_NUMBER)
    inert = pl.when(is_formula).then(ids.str.replace("^", "'")).otherwise(ids)
    for number, frame in enumerate(
        _frames(data, ranker, np.flatnonzero(data.user_counts), progress)
    ):
        # Quoted, or a spreadsheet that splits at semicolons could find a formula inside an id.
        text = frame.with_columns(inert).write_csv(
            include_header=not number, quote_style="non_numeric"
        )
        file.write(text.encode())
        file.flush()


def write_parquet(data: ModelData, ranker: Ranker, file: BinaryIO, progress: _Progress) -> None:
    write_frames(_frames(data, ranker, np.flatnonzero(data.user_counts), progress), file)


def as_frame(data: ModelData, ranker: Ranker, rows: Array) -> pl.DataFrame:
    if len(rows):
        return pl.concat(_frames(data, ranker, rows, lambda *_: None))
    return as_frame(data, ranker, np.zeros(1, int)).clear()  # which has the right columns


def _frames(
    data: ModelData, ranker: Ranker, rows: Array, progress: _Progress
) -> Iterator[pl.DataFrame]:
    """Yield these users' recommendations, as frames of user, place, item, score and title."""
    user_ids, item_ids = id_series(data.user_ids), id_series(data.item_ids)
    done, held = 0, []
    titles = data.titles(np.arange(len(item_ids)))
    titled, written_at = titles and pl.Series(titles, dtype=pl.String), time.monotonic()
    for ranked in ranker.known_users(rows):
        user, place = np.nonzero(np.isfinite(ranked.scores))
        columns = {
            "user": user_ids.gather(rows[done + user]),
            "place": place + 1,
            "item": item_ids.gather(ranked.items[user, place]),
            "score": ranked.scores[user, place],
        }
        if isinstance(titled, pl.Series):
            columns["title"] = titled.gather(ranked.items[user, place])
        held.append(pl.DataFrame(columns))
        done += len(ranked.items)
        progress(done, len(rows))
        is_due = time.monotonic() >= written_at + _FRAME_SECONDS
        if done == len(rows) or is_due or sum(map(len, held)) >= _FRAME_ROWS:
            yield pl.concat(held)
            held, written_at = [], time.monotonic()
