"""Runs work that needs Polars' threads: here, or in a new interpreter if a fork has lost them.

Building a frame from arrays, and turning one into lists, take none of those threads. Queries,
parsers and writers do, and so does Polars' own pickling.
"""

import functools
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast

from coded_als.base.errors import CodedALSError
from coded_als.base.forks import POLARS

_Result = TypeVar("_Result")
_Writer = TypeVar("_Writer", bound=Callable[..., None])


def require_polars(what: str) -> None:
    """Refuse to do `what` in a process in which it would hang."""
    if POLARS.would_hang:
        raise _refusal(what)


def with_polars(work: Callable[..., _Result], *arguments: object) -> _Result:
    """Return `work(*arguments)`. All of these, and the result, must be fit to be pickled."""
    if not POLARS.would_hang:
        return work(*arguments)
    with tempfile.TemporaryDirectory(prefix="coded-als-") as folder:
        call, outcome = Path(folder, "call"), Path(folder, "outcome")
        _save(call, iter([(work, arguments)]))
        ended = subprocess.run(
            [sys.executable, "-P", "-c", f"import {__name__} as m; m._serve()", call, outcome],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if ended.returncode:
            said = ended.stderr.decode(errors="replace").splitlines() or [str(ended.returncode)]
            raise _refusal(f"do this in a new process either, which ended with {said[-1]!r}")
        [(result, error)] = _load(outcome)
    if error:
        raise error
    return cast(_Result, result)


def polars_writer(write: _Writer) -> _Writer:
    """Decorate a function that writes an iterator of frames to a file, to work after a fork too."""

    @functools.wraps(write)
    def anywhere(frames: Iterator[object], file: BinaryIO, **options: Any) -> None:
        if not POLARS.would_hang:
            write(frames, file, **options)
            return
        with tempfile.TemporaryDirectory(prefix="coded-als-") as folder:
            saved, written = Path(folder, "frames"), Path(folder, "written")
            _save(saved, frames)
            with_polars(_write_saved, functools.partial(anywhere, **options), saved, written)
            with written.open("rb") as result:
                shutil.copyfileobj(result, file)

    return cast(_Writer, anywhere)


def _refusal(what: str) -> CodedALSError:
    return CodedALSError(
        f"cannot {what}: this process was forked from one that had used Polars, whose threads do "
        "not survive a fork. Do it before the fork, or start processes by "
        "`multiprocessing.get_context('spawn')`"
    )


class _Pickler(pickle.Pickler):
    """Pickles a frame as lists."""

    def reducer_override(self, value: Any) -> Any:
        import polars

        if isinstance(value, polars.DataFrame):
            return polars.DataFrame, (value.to_dict(as_series=False), dict(value.schema))
        return NotImplemented


def _save(path: Path, values: Iterator[object]) -> None:
    with path.open("wb") as file:
        for value in values:
            _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)


def _load(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        while file.peek(1):
            yield pickle.load(file)


def _write_saved(write: Callable[..., None], saved: Path, written: Path) -> None:
    with written.open("wb") as file:
        write(_load(saved), file)


def _serve() -> None:
    """Be the new interpreter: do the call in one file, and put its result or error in another."""
    call, outcome = map(Path, sys.argv[1:])
    [(work, arguments)] = _load(call)
    try:
        _save(outcome, iter([(work(*arguments), None)]))
    except Exception as error:
        _save(outcome, iter([(None, error)]))
