"""Rules about the code's shape that import-linter and ruff cannot express."""

import ast
import json
import subprocess
import sys
from typing import get_args

from coded_als.api import JobOptions
from coded_als.internal.objectives import OBJECTIVES
from master_service.training.trainers import TRAINERS
from master_service.tuning.searches import SEARCHES
from tests.support.processes import ROOT

PACKAGES = ["coded_als", "common", "master_service", "worker_service"]


def nodes(packages):
    for path in (path for package in packages for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path.relative_to(ROOT), node


def test_no_private_name_is_imported_from_another_package():
    crossings = [
        f"{path}: {node.module}"
        for path, node in nodes([*PACKAGES, "benchmarks"])
        if isinstance(node, ast.ImportFrom)
        and (parts := node.module.split("."))[0] in set(PACKAGES) - {path.parts[0]}
        and any(name.startswith("_") for name in [*parts, *(each.name for each in node.names)])
    ]
    assert crossings == []


def test_only_the_objectives_and_the_job_field_spell_an_objectives_name():
    spellers = {
        str(path)
        for path, node in nodes(PACKAGES)
        if isinstance(node, ast.Constant) and node.value in list(OBJECTIVES)
    }
    own = {f"coded_als/internal/objectives/{name}.py" for name in OBJECTIVES}
    assert spellers == {*own, "coded_als/internal/schema/options.py"}


def test_every_objective_can_be_asked_for_and_trained():
    assert set(get_args(JobOptions.model_fields["objective"].annotation)) == set(OBJECTIVES)
    assert set(TRAINERS) == set(SEARCHES) == set(OBJECTIVES.values())


def test_evaluating_and_planning_start_no_process_and_open_no_connection(tmp_path):
    (tmp_path / "test.csv").write_text("user,item,rating\nann,007,4\nnobody,007,2\n")
    script = f"""
import sys

def refuse(event, _):
    if event in ("subprocess.Popen", "os.fork", "os.posix_spawn", "socket.connect", "socket.bind"):
        raise SystemExit(event)

sys.addaudithook(refuse)
from coded_als import Model
from coded_als._cli import main
found = Model.load({str(ROOT / "tests/formats/model-1/full.npz")!r}).evaluate("test.csv")
assert (found.rows, found.unknown_rows) == (1, 1)
sys.argv[1:] = "plan --users 2400 --items 1500 --workers 7 --h 2 --json".split()
main()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["plan"]["threshold"] == 5
