"""Commands that run a cluster or a replica, or look at one."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from coded_als._cli.fit import check_output, finish
from coded_als._cli.flags import Json, Limit, Url, given
from coded_als._client import Client
from coded_als._terminal.output import print_json, print_table, say
from coded_als.base.errors import CodedALSError
from coded_als.loopback.cluster import Cluster


def up(
    workers: Annotated[int, typer.Option(min=1, help="How many worker processes.")] = 7,
    port: Annotated[
        int, typer.Option(envvar="CODED_ALS_PORT", help="The master's port; 0 picks a free one.")
    ] = 8000,
    data_dir: Annotated[
        Path, typer.Option(envvar="CODED_ALS_DATA_DIR", help="For datasets, jobs and models.")
    ] = Path("coded-als-data"),
) -> None:
    """Run a master and its workers on this machine's loopback, until Ctrl-C.

    Example: `coded-als up --workers 7 --data-dir data`
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    cluster = Cluster(workers, port, {"DATA_DIR": data_dir}, logs=data_dir / "logs")
    with suppress(KeyboardInterrupt), cluster:
        print(cluster.url, flush=True)
        say(f"{workers} workers are up; that address has the dashboard. Ctrl-C stops them.")
        say(f"Logs are in {cluster.master.log.parent}")
        while True:
            cluster.master.check()
            time.sleep(0.2)


def serve(
    model: Annotated[
        Path | None,
        typer.Argument(exists=True, dir_okay=False, help="A model file, in place of a master."),
    ] = None,
    url: Annotated[str | None, typer.Option(help="The master to follow.")] = None,
    port: Annotated[int | None, typer.Option(help="By default 8002; 0 picks a free one.")] = None,
    data_dir: Annotated[Path | None, typer.Option(help="For its copy of the models.")] = None,
    processes: Annotated[int | None, typer.Option(min=1, help="How many cores to use.")] = None,
) -> None:
    """Serve a master's named models as a replica, also while the master is away. Or serve a file.

    Example: `coded-als serve --url http://127.0.0.1:8000 --port 8002 --data-dir replica`
    """
    if model and url:
        raise CodedALSError("give either a model file or --url")
    flags = {"MODEL_FILE": model, "URL": url, "PORT": port, "DATA_DIR": data_dir}
    settings = given(flags | {"PROCESSES": processes})
    os.environ.update({f"CODED_ALS_{name}": str(value) for name, value in settings.items()})
    os.execv(sys.executable, [sys.executable, "-P", "-m", "serving_service"])


def workers(url: Url = None, json: Json = False) -> None:
    """List a master's workers.

    Example: `coded-als workers --url http://127.0.0.1:8000`
    """
    with Client(url) as client:
        found = client.workers()
    if json:
        print_json({"workers": found})
        return
    rows = [
        (w.address, w.name, "alive" if w.alive else w.error, w.answers.cancelled, w.shares)
        for w in found
    ]
    print_table(["address", "name", "state", "times late", "shares"], rows)


def jobs(limit: Limit = 20, url: Url = None, json: Json = False) -> None:
    """List a master's jobs, newest first.

    Example: `coded-als jobs --limit 5`
    """
    with Client(url) as client:
        found = client.jobs(limit=limit)
    if json:
        print_json({"jobs": found})
        return
    rows = [
        (
            j.id,
            j.state,
            "learnt" if j.spec.learn else (j.best or {}).get("objective", j.spec.objective),
            j.iteration,
            j.loss and f"{j.loss:.6g}",
            j.error or j.model or (j.place and f"place {j.place}; waits for {j.waiting_for}"),
        )
        for j in found
    ]
    print_table(["job", "state", "objective", "iteration", "loss", "result"], rows)


def cancel(
    job: Annotated[str, typer.Argument(help="The job's id.")], url: Url = None, json: Json = False
) -> None:
    """Cancel a queued or running job.

    Example: `coded-als cancel job_3f9a1c0b7d2e`
    """
    with Client(url) as client:
        cancelled = client.cancel(job)
    if json:
        print_json(cancelled)
    else:
        print(f"{cancelled.id} {cancelled.state}")


def retry(
    job: Annotated[str, typer.Argument(help="The job's id.")],
    out: Annotated[Path, typer.Option(dir_okay=False, help="The model file.")] = Path("model.npz"),
    url: Url = None,
    json: Json = False,
) -> None:
    """Resume a failed job from its checkpoint, and download its model.

    Example: `coded-als retry job_3f9a1c0b7d2e --out model.npz`
    """
    check_output(out)
    with Client(url) as client:
        finish(client, client.retry(job), out, json=json)
