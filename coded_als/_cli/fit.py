"""The commands `learn`, `fit`, `tune` and `refresh`, which turn a ratings file into a model."""

import os
import signal
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import coded_als
from coded_als._cli.datasets import describe_dataset
from coded_als._cli.flags import (
    Files,
    Items,
    Json,
    NewFiles,
    Url,
    data_of,
    fields_of,
    flags_of,
    given,
    item_flags,
    take_item_options,
)
from coded_als._client import Client
from coded_als._client.refresh import start_refresh
from coded_als._terminal.output import counted, print_json, printable, say
from coded_als._terminal.progress import JobDisplay
from coded_als._terminal.results import (
    fit_line,
    print_comparison,
    print_evaluation,
    print_learning,
    print_winner,
)
from coded_als.api import Dataset, Job, JobOptions, TuneOptions
from coded_als.base.errors import CodedALSError
from coded_als.base.resources import usable_cores
from coded_als.codes.entangled import EntangledCode
from coded_als.jobs.local import LocalJob, option_for_a_master, option_for_workers
from coded_als.planning.inputs import default_stragglers
from coded_als.schema.datasets import SourceOptions
from coded_als.schema.jobs import split_options
from coded_als.schema.learning import LEARN_OPTIONS

Out = Annotated[Path, typer.Option(dir_okay=False, help="The model file.")]
Workers = Annotated[
    int | None,
    typer.Option(min=1, help="Run on a temporary local cluster with this many workers."),
]
Name = Annotated[
    str | None, typer.Option(help="A name to move to the dataset and the model, on success.")
]
Extends = Annotated[
    str | None, typer.Option(help="A dataset on the master to add these ratings to.")
]

_ONLY_FOR_TRIALS = dict.fromkeys(("next", "cutoff", "horizon"))
_MOST_WORKERS = 8  # further cores serve better as their threads, which share one copy of the data
_MOST_NEEDED_WORKERS = 64


@flags_of(JobOptions, "The question, and the cluster", unset=True, only=LEARN_OPTIONS)
@flags_of(SourceOptions, "Reading the file")
@item_flags
def learn(
    files: Files,
    out: Out = Path("model.npz"),
    items: Items = None,
    url: Url = None,
    name: Name = None,
    extends: Extends = None,
    workers: Workers = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Learn what each user will take, from several signals. It needs no option.

    It runs in this process, unless --url, --workers or an option of the plan asks for a cluster.

    Example: `coded-als learn orders.csv --items products.csv --out model.npz`
    """
    options = take_item_options(items, flags) | given(flags)
    _train(
        files,
        out,
        url,
        workers,
        options | {"learn": {}, "name": name, "extends": extends},
        json=json,
    )


@flags_of(JobOptions, "Training")
@flags_of(SourceOptions, "Reading the file")
@item_flags
def fit(
    files: Files,
    out: Out = Path("model.npz"),
    items: Items = None,
    url: Url = None,
    name: Name = None,
    extends: Extends = None,
    workers: Workers = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Train a model with the options that you give. `tune` finds good ones for you.

    It runs in this process, unless --url, --workers or an option of the plan asks for a cluster.

    Example: `coded-als fit ratings.csv --rank 32 --out model.npz`
    """
    options = take_item_options(items, flags) | flags | {"name": name, "extends": extends}
    _train(files, out, url, workers, options, json=json)


@flags_of(JobOptions, "Options to keep fixed", unset=True)
@flags_of(SourceOptions, "Reading the file")
@flags_of(TuneOptions, "The search")
@item_flags
def tune(
    files: Files,
    out: Out = Path("model.npz"),
    items: Items = None,
    url: Url = None,
    name: Name = None,
    extends: Extends = None,
    workers: Workers = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Find the options that suit a file, and train the best model.

    It runs in this process, unless --url, --workers or an option of the plan asks for a cluster.

    Example: `coded-als tune ratings.csv --items movies.csv --out model.npz`
    """
    reading = fields_of(SourceOptions, flags)
    table = {"items": items} | {n: v for n, v in flags.items() if n.startswith("items_")}
    options = reading | given(fields_of(JobOptions, flags)) | take_item_options(items, flags)
    options |= {"tune": fields_of(TuneOptions, flags), "name": name, "extends": extends}
    job = _train(files, out, url, workers, options, json=json)
    if not json:
        # By id, since the name may now stand for a dataset that has these ratings already.
        base = {"extends": _base_of(job, url) if extends else None, "url": url}
        base |= {} if job.spec.holdout else _ONLY_FOR_TRIALS
        print(
            "To train it again:\n  "
            f"{fit_line(files, out, reading | (job.best or {}) | table | base)}"
        )


@flags_of(JobOptions, "Options to change", unset=True)
@flags_of(SourceOptions, "Reading the file")
@item_flags
def refresh(
    name: Annotated[str, typer.Argument(help="The name of a dataset and of its model.")],
    files: NewFiles = None,
    guard: Annotated[
        bool, typer.Option("--guard", help="Move the names only if data and model pass the checks.")
    ] = False,
    key: Annotated[
        str | None, typer.Option(help="A second run with this key does nothing.")
    ] = None,
    candidate: Annotated[
        str | None, typer.Option(help="Give the result this name, and leave NAME alone.")
    ] = None,
    items: Items = None,
    url: Url = None,
    json: Json = False,
    **flags: Any,
) -> None:
    """Add a named dataset's events and any new ratings to it, and train its model on.

    The model keeps its options. Both names move once the job has succeeded. The earlier model
    stays, to roll back to.

    Example: `coded-als refresh shop today.csv --guard --key 2026-01-31 --url http://127.0.0.1:8000`
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cancels the job too
    changes = take_item_options(items, flags) | given(flags)
    changes |= {"guard": guard, "key": key, "candidate": candidate}
    with Client(url) as client:
        job, dataset = start_refresh(client, name, data_of(files or []), changes)
        if dataset:
            describe_dataset(dataset)
        else:
            say(f"{job.id} has this key, and {'has succeeded' if job.ended else 'is under way'}.")
        if not dataset and job.ended:
            print_json(job) if json else print("Nothing has changed.")
            return
        job = finish(client, job, None, json=json)
    for finding in job.findings:
        if not dataset or finding not in dataset.findings:
            say(f"warning: {finding.detail}")
    if json:
        return
    if job.comparison:
        print_comparison(job.comparison, "served", "refreshed")
    print("To serve it:" if candidate else "To roll back the ratings and the model:")
    print(
        f"  coded-als promote {candidate} {name}" if candidate else f"  coded-als rollback {name}"
    )


def _train(
    files: list[str],
    out: Path,
    url: str | None,
    workers: int | None,
    options: dict[str, Any],
    *,
    json: bool,
) -> Job:
    uploading, training = split_options(options)
    check_output(out)
    for file in [*map(Path, files), *filter(None, [options.get("items")])]:
        if out.exists() and file.exists() and out.samefile(file):
            raise CodedALSError(f"--out would overwrite the input {file}; choose another name")
    stored = option_for_a_master(options)
    if stored and not url:
        raise CodedALSError(
            f"--{stored.replace('_', '-')} is about what a running master stores; give --url"
        )
    if url and workers:
        say(f"--workers has no effect: this job runs on the master at {url}")
    if not (url or workers or option_for_workers(options)):
        local = LocalJob(data_of(files), options)
        describe_dataset(local.dataset)
        with JobDisplay() as display:
            local.run(display).save(out)
        return _report(local.job, out, json=json)
    with ExitStack() as stack:
        if not url:
            workers = workers or _workers_for(training)
            say(f"Starting {workers} worker{'s' * (workers > 1)} on this machine")
            url = stack.enter_context(coded_als.local_cluster(workers))
        client = stack.enter_context(Client(url))
        dataset = _upload(client, files, uploading)
        return finish(client, client.submit(dataset, **training), out, json=json)


def _workers_for(options: dict[str, Any]) -> int:
    """Return one worker for each core, or as many more as the job's options need."""
    h, stragglers = options.get("h") or 1, options.get("stragglers")
    threshold, workers = EntangledCode(h, 1, h).threshold, min(usable_cores(), _MOST_WORKERS)
    while workers < threshold + (default_stragglers(workers) if stragglers is None else stragglers):
        workers += 1
    # A mistyped option must not start thousands of processes. The master says what it needs.
    return min(workers, _MOST_NEEDED_WORKERS)


def _upload(client: Client, files: list[str], options: dict[str, Any]) -> Dataset:
    dataset = client.upload(data_of(files), **options)
    describe_dataset(dataset)
    return dataset


def _base_of(job: Job, url: str | None) -> str | None:
    with Client(url) as client:
        return client.dataset(job.spec.dataset).extends


def finish(client: Client, job: Job, out: Path | None, *, json: bool) -> Job:
    """Show a job until it ends, save its model, print the result, and return the ended job."""
    with JobDisplay() as display:
        job = client.succeeded(job, progress=display)
        if out:
            client.download(job.model or "").save(out)
    return _report(job, out, json=json)


def _report(job: Job, out: Path | None, *, json: bool) -> Job:
    if json:
        print_json(job)
        return job
    if job.best is not None:
        print_winner(job)
    ending = "converged" if job.converged else "stopped"
    late = job.answers.cancelled
    outrun = f", without waiting for {counted(late, 'late answer')}" if late else ""
    done = f"loss {job.loss:.8g}, {ending} after {job.iteration} iterations"
    if job.learning:
        print_learning(job.learning, has_holdout=bool(job.metrics))
        done = "learnt"
    print(f"{printable(out or job.model)}: {done} in {job.seconds['total']:.2f} s{outrun}")
    if job.metrics:
        if job.learning:
            print("On the holdout, which no step of the training saw:")
        print_evaluation(job.metrics)
    if job.spec.name:
        print(f"The name {job.spec.name} now stands for {job.model}.")
    return job


def check_output(out: Path) -> None:
    """Refuse a path that cannot be written, before any time is spent on training."""
    if not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise CodedALSError(f"cannot write {out}: {out.parent} is not a writable folder")
