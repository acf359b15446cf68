"""The same job with and without coding, among stragglers."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from coded_als._cli.fit import describe_dataset
from coded_als._cli.output import print_table, say
from coded_als._cli.progress import JobDisplay
from coded_als._client import Client
from coded_als._local import local_cluster
from coded_als._synthetic import generate

_JOB: dict[str, Any] = {"rank": 24, "solver": "als", "max_iterations": 20, "tolerance": 0}
_RUNS: dict[str, dict[str, Any]] = {
    "coded": {"scheme": "coded", "stragglers": 2},
    "uncoded": {"scheme": "replicated", "stragglers": 0},
}


def demo() -> None:
    """Factor generated ratings among stragglers, with coding and without.

    Example: `coded-als demo`
    """
    say("Starting 7 workers. Each holds back one answer in ten for half a second.")
    rows, models = [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        local_cluster(7, slow_probability=0.1, slow_seconds=0.5) as url,
        Client(url) as client,
    ):
        generate(users=3000, items=960, entries=150_000).write_csv(Path(folder, "ratings.csv"))
        dataset = client.upload(Path(folder, "ratings.csv"))
        describe_dataset(dataset)
        for name, options in _RUNS.items():
            with JobDisplay() as display:
                models.append(client.train(dataset, progress=display, **_JOB, **options))
            job, rounds = display.job, client.rounds(display.job)
            waits = f"{rounds[0].threshold} of {len(rounds[0].answers)}"
            held_up = f"{sum(each.seconds >= 0.5 for each in rounds)} of {len(rounds)}"
            rows.append((name, waits, held_up, f"{job.seconds['total']:.2f}", f"{job.loss:.3f}"))

    print()
    print_table(["job", "answers awaited", "rounds held up", "seconds", "loss"], rows)
    coded, uncoded = (model.user_factors @ model.item_factors.T for model in models)
    difference = np.linalg.norm(coded - uncoded) / np.linalg.norm(uncoded)
    print(f"\nThe two models' scores differ by {difference:.0e} of their size.\n")
    users = models[0].user_ids[:3].tolist()
    best = [(user, ", ".join(models[0].recommend(user, 5).items)) for user in users]
    print_table(["user", "recommended items"], best)
