"""The `demo` command, which races three ways to run one job while workers straggle."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from coded_als._cli.datasets import describe_dataset
from coded_als._client import Client
from coded_als._terminal.output import print_table, say
from coded_als._terminal.progress import JobDisplay
from coded_als.base.errors import CodedALSError
from coded_als.data.synthetic import generate
from coded_als.loopback.cluster import local_cluster

_JOB: dict[str, Any] = {"rank": 24, "solver": "als", "max_iterations": 30, "tolerance": 0}
_RUNS: dict[str, dict[str, Any]] = {
    "coded": {"h": 2, "stragglers": 2},
    "replicated": {"scheme": "replicated", "stragglers": 2},
    "wait for all": {"scheme": "replicated", "stragglers": 0},
}


def demo(
    save: Annotated[
        Path | None, typer.Option(help="Keep the ratings in this new CSV file.")
    ] = None,
) -> None:
    """Factor generated ratings among stragglers: coded, replicated, and waiting for all.

    Example: `coded-als demo --save ratings.csv`
    """
    if save and save.exists():
        raise CodedALSError(f"{save} exists already; choose another name")
    say("Starting 7 workers. Each holds back one answer in ten for half a second.")
    rows, models = [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        local_cluster(7, slow_probability=0.1, slow_seconds=0.5) as url,
        Client(url) as client,
    ):
        path = save or Path(folder, "ratings.csv")
        generate(users=3000, items=960, entries=150_000).write_csv(path)
        dataset = client.upload(path)
        describe_dataset(dataset)
        say("Warming up, so that no job pays for compiling or for sending its shares")
        for options in _RUNS.values():
            client.train(dataset, progress=None, **_JOB | {"max_iterations": 1}, **options)
        for name, options in _RUNS.items():
            with JobDisplay() as display:
                models.append(client.train(dataset, progress=display, **_JOB, **options))
            job, rounds = display.job, client.rounds(display.job)
            is_coded = options.get("scheme") != "replicated"
            waits = (
                f"any {rounds[0].threshold} of 7"
                if is_coded
                else f"7 blocks, each on {options['stragglers'] + 1}"
            )
            held_up = f"{sum(each.seconds >= 0.5 for each in rounds)} of {len(rounds)}"
            rows.append((name, waits, held_up, f"{job.seconds['total']:.2f}", f"{job.loss:.3f}"))

    print()
    print_table(["job", "answers awaited", "rounds held up", "seconds", "loss"], rows)
    *others, plain = (model.user_factors @ model.item_factors.T for model in models)
    difference = max(np.linalg.norm(scores - plain) for scores in others) / np.linalg.norm(plain)
    print(f"\nThe models' scores differ by {difference:.0e} of their size.\n")
    users = models[0].user_ids[:3].tolist()
    best = [(user, ", ".join(models[0].recommend(user, 5).items)) for user in users]
    print_table(["user", "recommended items"], best)
