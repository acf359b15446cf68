"""The commands `fit` and `tune`, which turn a ratings file into a model file."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from coded_als._cli.flags import Json, Url, fields_of, flags_of
from coded_als._cli.output import print_json, printable, say
from coded_als._cli.progress import JobDisplay
from coded_als._cli.results import fit_line, print_evaluation, print_winner
from coded_als._client import Client
from coded_als._errors import checked
from coded_als._local import local_cluster
from coded_als.api import Dataset, Job, JobOptions, JobSpec, ReadOptions, TuneOptions
from coded_als.internal.errors import CodedALSError

Ratings = Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="Ratings or a matrix.")]
Out = Annotated[Path, typer.Option(dir_okay=False, help="The model file.")]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Local workers, without --url.", show_default="7")
]


@flags_of(JobOptions, "Training")
@flags_of(ReadOptions, "Reading the file")
def fit(
    file: Ratings,
    out: Out = Path("model.npz"),
    url: Url = None,
    workers: Workers = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Train a model with the options that you give. `tune` finds good ones for you.

    It runs on the master at --url, or else on a temporary local cluster.

    Example: `coded-als fit ratings.csv --rank 32 --out model.npz`
    """
    _train(
        file,
        out,
        url,
        workers,
        fields_of(ReadOptions, flags),
        fields_of(JobOptions, flags),
        json=json,
    )


@flags_of(JobOptions, "Options to keep fixed", unset=True)
@flags_of(ReadOptions, "Reading the file")
@flags_of(TuneOptions, "The search")
def tune(
    file: Ratings,
    out: Out = Path("model.npz"),
    url: Url = None,
    workers: Workers = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Find the options that suit a file, and train the best model.

    It runs on the master at --url, or else on a temporary local cluster.

    Example: `coded-als tune ratings.csv --out model.npz`
    """
    stated = {
        name: value for name, value in fields_of(JobOptions, flags).items() if value is not None
    }
    reading, training = (
        fields_of(ReadOptions, flags),
        stated | {"tune": fields_of(TuneOptions, flags)},
    )
    job = _train(file, out, url, workers, reading, training, json=json)
    if not json:
        line = fit_line(file, out, reading | (job.best or {}) | {"url": url})
        print(f"To train it again:\n  {line}")


def _train(
    file: Path,
    out: Path,
    url: str | None,
    workers: int | None,
    reading: dict[str, Any],
    training: dict[str, Any],
    *,
    json: bool,
) -> Job:
    checked(JobSpec, training | {"dataset": ""})
    check_output(out)
    if out.exists() and out.samefile(file):
        raise CodedALSError(f"--out would overwrite the input {file}; choose another name")

    if training.get("initial_model") and not url:
        raise CodedALSError("--initial-model is the id of a model on a running master; give --url")
    if url and workers:
        say(f"--workers has no effect: this job runs on the master at {url}")
    workers = workers or 7
    if not url:
        say(f"Starting {workers} workers on this machine")
    with nullcontext(url) if url else local_cluster(workers) as master, Client(master) as client:
        dataset = client.upload(file, **reading)
        describe_dataset(dataset)
        return finish(client, client.submit(dataset, **training), out, json=json)


def finish(client: Client, job: Job, out: Path, *, json: bool) -> Job:
    """Show a job until it ends, save its model, print the result, and return the ended job."""
    with JobDisplay() as display:
        client.result(job, progress=display).save(out)
    job = display.job
    if json:
        print_json(job)
        return job
    if job.best is not None:
        print_winner(job)
    ending = "converged" if job.converged else "stopped"
    print(
        f"{printable(out)}: loss {job.loss:.8g}, {ending} after {job.iteration} iterations "
        f"in {job.seconds['total']:.2f} s, outrunning {job.answers.cancelled} stragglers"
    )
    if job.metrics:
        print_evaluation(job.metrics)
    return job


def describe_dataset(dataset: Dataset) -> None:
    say(f"Read {dataset.entries:,} entries of {dataset.users:,} users and {dataset.items:,} items")
    for note in dataset.notes:
        say(f"  {note}")


def check_output(out: Path) -> None:
    """Refuse a path that cannot be written, before any time is spent on training."""
    if not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise CodedALSError(f"cannot write {out}: {out.parent} is not a writable folder")
