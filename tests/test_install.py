"""The package as users get it: in a new environment, away from the checkout."""

import os
import subprocess
import sys
import tomllib

import polars as pl
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from coded_als._cli import build_app
from tests.support.processes import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_USERS = ["postgres", "s3", "sklearn"]
HELP_OF_EVERY_COMMAND = """
import coded_als.remote.postgres, coded_als.remote.s3, coded_als.sklearn, serving_service.supervisor
from typer.main import get_command
from coded_als._cli import build_app

app = get_command(build_app())
for name in app.commands:
    app([name, "--help"], prog_name="coded-als", standalone_mode=False)
"""


def bounds(*extras):
    """Each package's bounds, by operator. Lines for one platform only narrow them."""
    lines = PROJECT["dependencies"] + [line for extra in extras for line in EXTRAS[extra]]
    return {
        each.name: {bound.operator: Version(bound.version) for bound in each.specifier}
        for each in map(Requirement, lines)
        if not each.marker and each.name != PROJECT["name"]
    }


def run(*line, cwd):
    # Without cached bytecode, each process would compile all of its imports again.
    variables = os.environ | {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}
    result = subprocess.run(
        line, cwd=cwd, env=variables, capture_output=True, text=True, timeout=500
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_every_dependency_is_bounded_on_both_sides_and_pinned_between():
    pins = list(map(Requirement, (ROOT / "constraints.txt").read_text().splitlines()))
    for name, bound in bounds(*EXTRAS).items():
        assert bound.keys() == {">=", "<"}, name
        pinned = [Version(s.version) for pin in pins if pin.name == name for s in pin.specifier]
        assert bound[">="] <= min(pinned) <= max(pinned) < bound["<"], name


@pytest.mark.lowest
@pytest.mark.timeout(600)
def test_a_first_job_runs_on_the_lowest_allowed_versions(tmp_path, ratings_csv):
    # The oldest versions of some packages have no wheels for a later Python.
    uv = [sys.executable, "-m", "uv", "--quiet"]
    run(*uv, "venv", "--python", PROJECT["requires-python"].removeprefix(">="), "env", cwd=tmp_path)
    lowest = [f"{name}=={bound['>=']}" for name, bound in bounds(*FOR_USERS).items()]
    package = f"{ROOT}[{','.join(FOR_USERS)}]"
    run(*uv, "pip", "install", "--python", "env", package, *lowest, cwd=tmp_path)

    pages = run(tmp_path / "env/bin/python", "-c", HELP_OF_EVERY_COMMAND, cwd=tmp_path)
    assert pages.count("Usage: coded-als") == len(build_app().registered_commands)

    program, lists = tmp_path / "env/bin/coded-als", []
    user = pl.read_csv(ratings_csv)[0, 0]
    for cluster in ([], ["--workers", "2"]):
        out = f"model-{len(lists)}.npz"
        run(program, "fit", ratings_csv, "--rank", "4", "--out", out, *cluster, cwd=tmp_path)
        listed = run(program, "recommend", out, str(user), "-n", "3", cwd=tmp_path)
        lists.append([line.split("\t")[0] for line in listed.splitlines()])
    assert lists[0] == lists[1]
    assert len(lists[0]) == 3


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_after_installing(tmp_path, source):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip, package = tmp_path / "env/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", ROOT, cwd=tmp_path)
        [package] = tmp_path.glob("*.whl")
    run(pip, "install", "--constraint", ROOT / "constraints.txt", package, cwd=tmp_path)
    output = run(tmp_path / "env/bin/coded-als", "demo", cwd=tmp_path)
    assert "5 of 7" in output
    assert list(tmp_path.glob("env/lib/*/site-packages/master_service/dashboard/static/index.html"))
    assert float(output.split("differ by ")[1].split()[0]) < 1e-9
