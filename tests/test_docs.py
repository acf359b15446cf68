"""The README's examples run, and the reference leaves nothing out."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from typer.main import get_command

from coded_als import Client, Model, api
from coded_als._cli import app
from master_service.settings import MasterSettings
from tests.support.processes import ROOT
from worker_service.settings import WorkerSettings

README = (ROOT / "README.md").read_text()
# Other tests run these: test_install.py and deployment/test_compose.py, and CI calls make.
ELSEWHERE = ("make ", "pip install ", "docker compose ")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.S)


def run(*line, cwd):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}
    done = subprocess.run(
        line, cwd=cwd, env=environment, capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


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
    _, *printed, answer = run(
        "bash", "-euo", "pipefail", "-c", script, cwd=ratings_csv.parent
    ).splitlines()
    assert len(printed) == 10
    assert json.loads(answer)["results"][0]["items"][0] == printed[0].split()[0]


def test_the_readmes_python(ratings_csv):
    [code] = blocks("python")
    assert len(run("python", "-c", code, cwd=ratings_csv.parent).splitlines()) == 6


def test_the_reference_names_every_public_thing(http):
    text = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    names = [*get_command(app).commands, *http.get("/openapi.json").json()["paths"]]
    names += [
        name.upper() for kind in (MasterSettings, WorkerSettings) for name in kind.model_fields
    ]
    names += [*api.PlanRequest.model_fields, *api.ReadOptions.model_fields]
    names += [name for kind in (Client, Model) for name in vars(kind) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[` ]{re.escape(name)}[` (]", text)] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]
