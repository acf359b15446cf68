"""Cornac's SASRec, in an environment of its own: `python sasrec.py FOLDER SECONDS`.

It trains on FOLDER/train.npy for that long, and writes the top ten of the users in users.npy.
"""

import itertools
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np


def main(folder: Path, seconds: float) -> None:
    from cornac.data import SequentialDataset
    from cornac.models.sasrec import recom_sasrec

    users, items = np.load(folder / "train.npy")
    pairs = enumerate(zip(users.tolist(), items.tolist(), strict=True))
    data = SequentialDataset.build([(u, u, item, n) for n, (u, item) in pairs], fmt="USIT")
    deadline, batches = time.monotonic() + seconds, recom_sasrec.session_seq_iter

    def until_deadline(*arguments: Any, **options: Any) -> Any:
        if time.monotonic() > deadline:
            raise TimeoutError
        return itertools.takewhile(
            lambda _: time.monotonic() < deadline, batches(*arguments, **options)
        )

    recom_sasrec.session_seq_iter = until_deadline
    # Smaller and bolder than its defaults, which get nowhere in a minute on two cores.
    shape = {"embedding_dim": 64, "max_len": 10, "num_blocks": 1, "learning_rate": 0.005}
    model = recom_sasrec.SASRec(**shape, n_epochs=10**6, seed=0)
    try:
        model.fit(data)
    except TimeoutError:
        ids, lists = np.array(list(data.iid_map)), []
    for user in np.load(folder / "users.npy").tolist():
        own = items[np.searchsorted(users, user) : np.searchsorted(users, user, "right")]
        history = [data.iid_map[item] for item in own.tolist()]
        scores = np.array(model.score(0, history)).ravel()[: len(ids)]
        scores[history] = -np.inf
        best = np.argpartition(-scores, 10)[:10]
        lists.append(ids[best[np.argsort(-scores[best])]])
    np.save(folder / "lists.npy", lists)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
