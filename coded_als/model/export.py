"""Writes every user's recommendations, holding one batch of them at a time."""

import functools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.polars_calls import polars_writer
from coded_als.data.ratings import id_series
from coded_als.kernels.top import Ranked
from coded_als.recommenders.ranking import Ranker
from coded_als.recommenders.recommender import Recommender

_Progress = Callable[[int, int], None]  # is told how many users are done, and of how many
# Rows are written once there are this many, or once they have waited this long.
_FRAME_ROWS, _FRAME_SECONDS = 50_000, 0.25
# A spreadsheet runs text that starts like this as a formula, unless it is a plain negative number.
FORMULA = r"^\s*[=+@\-\t\r\n＝＋－＠]"
_NUMBER = r"^-\d+(\.\d+)?$"


@polars_writer
def write_csv(frames: Iterator[pl.DataFrame], file: BinaryIO, *, raw: bool) -> None:
    ids = pl.col(pl.String)
    is_formula = ids.str.contains(FORMULA) & ~ids.str.contains(_NUMBER)
    inert = pl.when(is_formula).then(ids.str.replace("^", "'")).otherwise(ids)
    for number, frame in enumerate(frames):
        # Quoted, or a spreadsheet that splits at semicolons could find a formula inside an id.
        text = (frame if raw else frame.with_columns(inert)).write_csv(
            include_header=not number, quote_style="non_numeric"
        )
        file.write(text.encode())
        file.flush()


def joined(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Return the frames one below the other. `pl.concat` would hang in a forked process."""
    return functools.reduce(pl.DataFrame.vstack, frames)


def frames_of(
    data: Recommender,
    ranker: Ranker,
    groups: Iterable[tuple[Recommender, Array]],
    progress: _Progress | None = None,
) -> Iterator[pl.DataFrame]:
    """Yield recommendations as frames of user, place, item, score and title: at least one frame.

    Each group is a model that has some of the users, and their rows in it.
    """
    item_ids = id_series(data.item_ids)
    titles = data.titles(np.arange(len(item_ids)))
    titled = None if titles is None else pl.Series(titles, dtype=pl.String)
    score_type = data.score_type

    def frame(user_ids: Array, ranked: Ranked) -> pl.DataFrame:
        user, place = np.nonzero(np.isfinite(ranked.scores))
        columns = {
            "user": id_series(user_ids).gather(user),
            "place": place + 1,
            "item": item_ids.gather(ranked.items[user, place]),
            "score": ranked.scores[user, place].astype(score_type, copy=False),
        }
        if titled is not None:
            columns["title"] = titled.gather(ranked.items[user, place])
        return pl.DataFrame(columns)

    held, written_at = list[pl.DataFrame](), time.monotonic()
    for among, rows in groups:
        done = 0
        for ranked in ranker.users(among, rows):
            held.append(frame(among.user_ids[rows[done : done + len(ranked.items)]], ranked))
            done += len(ranked.items)
            if progress:
                progress(done, len(rows))
            is_due = time.monotonic() >= written_at + _FRAME_SECONDS
            if is_due or sum(map(len, held)) >= _FRAME_ROWS:
                yield joined(held)
                held, written_at = [], time.monotonic()
    nobody = Ranked(np.zeros((0, 1), int), np.zeros((0, 1)))
    yield joined(held) if held else frame(data.user_ids[:0], nobody)
