"""Metrics, logs, help and progress."""

import json
import os
import pty
import select
import signal
import subprocess
import sys

import httpx
from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter
from typer.main import get_command

from coded_als import Client, api
from coded_als._cli import build_app
from coded_als.loopback.cluster import Cluster
from tests.support.processes import frozen, until
from tests.support.reference import noise

JOB = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": 5, "stragglers": 1}


def scrape(service):
    text = httpx.get(f"http://{service.address}/metrics", trust_env=False).text
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]

    def total(name, **labels):
        matching = [
            s
            for s in samples
            if s.name == f"coded_als_{name}" and labels.items() <= s.labels.items()
        ]
        assert matching, name
        return sum(sample.value for sample in matching)

    return total


def test_metrics_and_logs_tell_what_happened():
    with Cluster(2, settings={"LOG_FORMAT": "json"}) as cluster, Client(cluster.url) as client:
        sound, late = cluster.workers
        with frozen([late]):
            job = client.wait(client.submit(client.upload(noise(30, 20)), **JOB))
        rounds, master, worker = client.rounds(job), scrape(cluster.master), scrape(sound)
        lines = [json.loads(line) for line in cluster.master.log.read_text().splitlines()]

    assert master("round_seconds_count", product="DB") == worker("kernel_seconds_count") == 5
    assert master("answers_total", worker=sound.address, outcome="used") == 5
    assert (
        master("answers_total", worker=late.address, outcome="cancelled")
        == job.answers.cancelled
        == 5
    )
    received = sum(record.bytes_received for record in rounds)
    assert master("round_bytes_total", direction="received") == received
    assert worker("bytes_total", direction="sent") == received
    assert master("queue_depth") == master("replans_total") == 0
    assert master("request_seconds_count", route="submit_job") == 1
    assert worker("request_seconds_count", route="compute") == 5

    about_job = [line for line in lines if line.get("job") == job.id]
    assert [line["message"].split(":")[0] for line in about_job] == ["plan", "succeeded"]
    assert about_job[-1]["round"] == 5
    # On a busy machine the job lasts long enough for the frozen worker to miss a probe.
    assert {line["level"] for line in lines if late.address not in line["message"]} == {"info"}


def test_every_command_has_an_example_that_parses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (
        "ratings.csv",
        "test.csv",
        "movies.csv",
        "today.csv",
        "backup.tar",
        "orders.csv",
        "products.csv",
    ):
        (tmp_path / name).touch()
    for name, command in get_command(build_app()).commands.items():
        example = command.help.split("Example: `coded-als ")[1].split("`")[0].split()
        assert example[0] == name
        assert command.make_context(name, example[1:]).params


def test_openapi_has_typed_answers_and_valid_examples(http):
    document = http.get("/openapi.json").json()
    for path, methods in document["paths"].items():
        for operation in methods.values():
            for status, response in operation["responses"].items():
                for media, content in response.get("content", {}).items():
                    assert "json" not in media or content["schema"], (path, status)
    schemas = document["components"]["schemas"]
    examples = [
        (name, each) for name, schema in schemas.items() for each in schema.get("examples", [])
    ]
    assert len(examples) >= 10
    for name, each in examples:
        TypeAdapter(getattr(api, name)).validate_python(each)


def test_fit_shows_its_progress_and_ctrl_c_cancels_its_job(cluster, client, ratings_csv):
    line = [sys.executable, "-m", "coded_als", "fit", ratings_csv, "--url", cluster.url]
    line += ["--solver", "als", "--tolerance", "0", "--max-iterations", "100000"]
    screen, terminal = pty.openpty()
    shown = bytearray()

    def has_shown_it():
        if select.select([screen], [], [], 0.1)[0]:
            shown.extend(os.read(screen, 1 << 16))
        return all(
            word in shown for word in (b"iterate, iteration", b"loss", b"stragglers cancelled")
        )

    with subprocess.Popen(
        line,
        stderr=terminal,
        cwd=ratings_csv.parent,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "150"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as fit:
        try:
            until(has_shown_it)
            fit.send_signal(signal.SIGINT)
            until(lambda: has_shown_it() and fit.poll() is not None)
        finally:
            fit.kill()
            os.close(screen)
            os.close(terminal)
    assert fit.returncode == 130
    assert b"Traceback" not in shown
    assert client.jobs()[0].state == "cancelled"
