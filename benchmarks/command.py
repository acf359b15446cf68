"""The whole `fit` command, from a CSV file to a model file, against a script with `implicit`."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Figure, Setup, in_turn, ratio

_SCRIPT = """
import sys, pandas, scipy.sparse
from implicit.cpu.als import AlternatingLeastSquares
rows = pandas.read_csv(sys.argv[1])
users, items = (pandas.factorize(rows.iloc[:, side])[0] for side in (0, 1))
matrix = scipy.sparse.csr_matrix((rows.iloc[:, 2].astype("float32"), (users, items)))
model = AlternatingLeastSquares(factors=int(sys.argv[2]))
model.fit(matrix, show_progress=False)
model.save(sys.argv[3])
"""


def measure(setup: Setup) -> Iterator[Figure]:
    """Both sides have the same rank and otherwise their defaults."""
    out = setup.scratch / "model.npz"
    files = [("a million ratings", setup.ratings_file(), 0.6)]
    if small := setup.public("ml-latest-small/ratings.csv"):
        files.append(("ml-latest-small", small, 1.1))
    for name, file, bound in files:
        for rank in ("64", "32"):
            ours, theirs = in_turn(
                setup.repeats,
                partial(_seconds, "-m", "coded_als", "fit", file, "--rank", rank, "--out", out),
                partial(_seconds, "-c", _SCRIPT, file, rank, out, OPENBLAS_NUM_THREADS="1"),
            )
            what = f"{name}, rank {rank}: `coded-als fit` / a script with pandas and `implicit`"
            yield ratio(what, ours, theirs, at_most=bound)


def _seconds(*arguments: str | os.PathLike[str], **variables: str) -> float:
    started, line = time.perf_counter(), [sys.executable, *arguments]
    subprocess.run(line, env=os.environ | variables, check=True, capture_output=True, timeout=600)
    return time.perf_counter() - started
