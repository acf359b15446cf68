"""The README's examples run, and the docs have each public name where it belongs."""

import json
import lzma
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from typer.main import get_command

import coded_als
from coded_als import Client, Model, api
from coded_als._cli import build_app
from master_service.settings import MasterSettings
from serving_service.settings import ReplicaSettings
from tests.learning.logs import grocer
from tests.release import service_surface
from tests.release.surface import collect
from tests.serving.shop import QUICK, Shop, http_to, ratings
from tests.support.processes import ROOT, closed_port, public_data
from worker_service.settings import WorkerSettings

README = (ROOT / "README.md").read_text()
# Other tests run these: test_install.py and deployment/test_compose.py, and CI calls make.
ELSEWHERE = ("make ", "pip install ", "docker compose ")


def blocks(language, page=README):
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)


def write_movies(ratings_csv):
    items = sorted({line.split(",")[1] for line in ratings_csv.read_text().splitlines()[1:]})
    movies = ["item,title,genres", *(f"{item},Film {item},Western" for item in items)]
    ratings_csv.with_name("movies.csv").write_text("\n".join(movies))


def run(*line, cwd):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}
    done = subprocess.run(
        line, cwd=cwd, env=environment, capture_output=True, text=True, timeout=250
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_the_readmes_commands(cluster, ratings_csv, lacking):
    if not (shutil.which("curl") and shutil.which("jq")):
        lacking("curl and jq are not both installed")
    lines = [
        line
        for block in blocks("sh")
        for line in block.splitlines()
        if not line.startswith(ELSEWHERE)
    ]
    script = "\n".join(lines).replace("http://127.0.0.1:8000", cluster.url)
    write_movies(ratings_csv)
    output = run("bash", "-euo", "pipefail", "-c", script, cwd=ratings_csv.parent)
    *printed, answer = output.splitlines()
    assert any("The events have an order" in line for line in printed)
    printed = [line.split("\t") for line in printed if "\t" in line]
    assert [title for _, _, title in printed] == [f"Film {item}" for item, _, _ in printed]
    assert json.loads(answer)["results"][0]["items"][:3] == [item for item, _, _ in printed]


@pytest.mark.slow
def test_the_readmes_python(ratings_csv):
    [program] = blocks("python")
    assert len(run("python", "-c", program, cwd=ratings_csv.parent).splitlines()) == 6


@pytest.mark.slow
def test_the_serving_pages_commands(ratings_csv, lacking):
    shutil.which("curl") or lacking("curl is not installed")
    write_movies(ratings_csv)
    script = "".join(blocks("sh", (ROOT / "docs/serving.md").read_text()))
    with Shop() as shop:
        script = script.replace("http://127.0.0.1:8000", shop.url).replace(
            "8002", str(closed_port())
        )
        script = f"trap 'kill %1 2>/dev/null || true' EXIT\n{script}"
        output = run("bash", "-eu", "-c", script, cwd=ratings_csv.parent)
    assert '"known":true' in output
    assert '{"accepted":1,"repeated":0}' in output
    assert len(re.findall(r"\tFilm \d+$", output, re.M)) == 3
    assert "Erased 1 of 1 user, from 1 dataset, 1 model and 1 event" in output


def made_up_retail():
    """Invoices in the shape of Online Retail, with the ids that the tutorial names."""
    log = grocer(users=80, days=60).with_row_index("line")
    items = {"i1": "22697", "i2": "22423", "i3": "85123A"}
    users = {"u0": "17850", "u1": "13047", "u2": "12583"}
    return log.select(
        InvoiceNo=pl.format("5{}", pl.col("time") % 10**7),
        StockCode=pl.col("item").replace(items),
        Description=pl.format("THING {}", "item"),
        Quantity=pl.when(pl.col("line") % 50 == 49).then(-1).otherwise(1 + pl.col("line") % 12),
        InvoiceDate=pl.from_epoch("time").dt.strftime("%m/%d/%Y %H:%M"),
        UnitPrice=2.55,
        CustomerID=pl.when(pl.col("line") % 9 > 0).then(pl.col("user").replace(users)),
        Country=pl.lit("United Kingdom"),
    )


@pytest.mark.slow
@pytest.mark.timeout(300)
@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=pytest.mark.heavy)])
def test_the_tutorials_commands(is_real, tmp_path, lacking):
    shutil.which("curl") or lacking("curl is not installed")
    if is_real:
        packed = public_data("online-retail/online_retail.csv.xz").read_bytes()
        (tmp_path / "retail.csv").write_bytes(lzma.decompress(packed))
    else:
        made_up_retail().write_csv(tmp_path / "retail.csv")
    page = (ROOT / "docs/tutorial.md").read_text()
    script = "".join(blocks("sh", page))
    script = script.replace("8000", str(closed_port())).replace("8002", str(closed_port()))
    ending = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"
    output = run("bash", "-eu", "-c", f"{ending}\n{script}", cwd=tmp_path)
    for words in ("Repeats count", '"known":true', '"accepted":1', "no sure winner"):
        assert words in output
    if is_real:
        for line in "".join(blocks("text", page)).splitlines():
            if not line.startswith("model"):  # the ranker rounds differently on each processor
                assert re.sub(r"\t.*\t", "", line) in re.sub(r"\t.*\t", "", output)


def test_every_commands_help_is_short_with_an_example_and_help_all_has_the_rest(
    capsys, monkeypatch
):
    def shown(*line):
        build_app(line[0])(line, prog_name="coded-als", standalone_mode=False)
        return capsys.readouterr().out

    monkeypatch.setenv("COLUMNS", "80")
    for line in [[], *([name] for name in get_command(build_app()).commands)]:
        text = shown(*line, "--help")
        assert (len(text.splitlines()) <= 60, "Example:" in text) == (True, True), line
    assert "--day-first" in shown("learn", "--help-all")
    assert "--day-first" not in shown("learn", "--help")


def test_every_route_parameter_and_field_has_a_description(http):
    document = http.get("/openapi.json").json()
    routes = [route for methods in document["paths"].values() for route in methods.values()]
    schemas = document["components"]["schemas"].values()
    parts = [
        *routes,
        *(each for route in routes for each in route.get("parameters", ())),
        *(each for schema in schemas for each in schema.get("properties", {}).values()),
    ]
    assert len(parts) > 500
    assert [part for part in parts if not part.get("description")] == []


def table(page, heading):
    """The rows of a section's tables, as lists of cells."""
    text = (ROOT / "docs" / page).read_text()
    [section] = re.findall(rf"^## {heading}\n(.*?)(?=^## |\Z)", text, re.M | re.S)
    return [re.split(r"(?<!\\)\|", row) for row in re.findall(r"^\|(.*)\|$", section, re.M)]


def code(*cells):
    return {span for cell in cells for span in re.findall(r"`([^`]+)`", cell)}


def names(*cells):
    """The name that each piece of code starts with: `fit FILE` and `fit(data)` both give fit."""
    return {re.split(r"[ (=]", span)[0] for span in code(*cells)}


def entries(page, heading):
    """The names in the first column."""
    return names(*(row[0] for row in table(page, heading)))


def python_row(name):
    [row] = [row for row in table("reference.md", "Python") if name in names(row[0])]
    return names(*row)


def route_rows():
    """Each route's row. A row stands for each of its methods on each of its paths."""
    rows = {}
    for row in table("reference.md", "Routes"):
        words = {word for span in code(row[0]) for word in span.split()}
        paths = {word for word in words if word.startswith("/")}
        rows |= {(method.lower(), path): row for method in words - paths for path in paths}
    return rows


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_every_command_is_in_commands():
    assert get_command(build_app()).commands.keys() - entries("reference.md", "Commands") == set()


def test_every_name_of_the_package_is_in_python():
    cells = [cell for row in table("reference.md", "Python") for cell in row]
    assert set(coded_als.__all__) - {"api"} - names(*cells) == set()
    assert public(Client) - python_row("Client") == set()


def test_every_member_of_a_model_is_in_python_or_in_serving():
    model = Model.load(ROOT / "tests/formats/model-1/full.npz")
    calls = {name for name in public(model) if callable(getattr(model, name))} - {"load", "save"}
    assert calls - entries("objectives.md", "Serving") == set()
    assert public(model) - calls - python_row("Model") == set()


def test_every_route_is_in_routes_with_the_fields_of_its_body(http):
    openapi, rows = http.get("/openapi.json").json(), route_rows()
    routes = {(method, path) for path, methods in openapi["paths"].items() for method in methods}
    assert routes - rows.keys() == set()
    missing = []
    for method, path in routes:
        content = openapi["paths"][path][method].get("requestBody", {}).get("content", {})
        if body := content.get("application/json"):
            schema = openapi["components"]["schemas"][body["schema"]["$ref"].rpartition("/")[2]]
            fields = set(schema["properties"])
            if fields >= api.JobOptions.model_fields.keys():  # they have a table of their own
                fields -= api.JobOptions.model_fields.keys()
            missing += [(path, field) for field in fields - names(*rows[method, path])]
    assert missing == []


def test_every_job_field_is_in_job_fields():
    assert api.JobOptions.model_fields.keys() - entries("reference.md", "Job fields") == set()


def test_every_override_is_in_overrides():
    assert api.ReadOptions.model_fields.keys() - entries("input.md", "Overrides") == set()


def test_every_setting_is_in_settings():
    fields = [
        *MasterSettings.model_fields,
        *ReplicaSettings.model_fields,
        *WorkerSettings.model_fields,
    ]
    assert {name.upper() for name in fields} - entries("reference.md", "Settings") == set()


@pytest.mark.slow
def test_every_metric_is_in_metrics_with_its_service_and_labels():
    documented = set()
    for who, *cells in table("reference.md", "Metrics"):
        for service in who.strip().split(", "):
            for name, *labels in (re.findall(r"\w+", span) for span in code(*cells)):
                documented.add((f"metric {service} coded_als_{name}", *sorted(labels)))
    with Shop() as shop, shop.client() as client:
        client.fit(ratings(), name="shop", **QUICK)
        with shop.replica() as replica, http_to(replica.url) as http:
            lines = service_surface.metrics("replica", http.get("/metrics").text)
        lines |= collect(shop.url)
    served = {(name, *lines[name]["has"]) for name in lines if name.startswith("metric ")}
    assert served == documented


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]
