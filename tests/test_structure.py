"""Rules about the code's shape that import-linter and ruff cannot express."""

import ast
import json
import os
import shutil
import subprocess
import sys

import pytest

from coded_als.factorizations import FAMILIES
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.recommender import Recommender
from tests.support.processes import ROOT

PACKAGES = ["coded_als", "common", "master_service", "serving_service", "worker_service"]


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


def test_only_its_own_folder_and_the_default_spell_a_familys_name():
    spellers = {
        str(path)
        for path, node in nodes(PACKAGES)
        if isinstance(node, ast.Constant) and node.value in list(FAMILIES)
    }
    own = {f"coded_als/factorizations/{name}/__init__.py" for name in FAMILIES}
    assert spellers == {*own, "coded_als/schema/options.py"}


NEW_FAMILY = {
    "__init__.py": """
from coded_als.factorizations.full import Full

class Halved(Full):
    name = "halved"
""",
    "trainer.py": """
from dataclasses import replace
from coded_als.factorizations.full import trainer

def train(context):
    trained = trainer.train(context)
    return replace(trained, factors=replace(trained.factors, users=trained.factors.users / 2))
""",
    "search.py": """
from coded_als.solvers.searching import BaseSearch

class Search(BaseSearch):
    safe_options = staticmethod(lambda data, stated: {"rank": 1})

    def improve(self, start):
        self.runner.climb(start, "rank", [2, 4])
""",
}
USE_IT = """
import coded_als, numpy as np
ours, full = (coded_als.fit("ratings.csv", objective=name) for name in ("halved", "full"))
assert np.allclose(2 * ours.user_factors, full.user_factors, atol=1e-4)
with coded_als.local_cluster(1) as url:
    model = coded_als.Client(url).tune("ratings.csv", objective="halved")
print(model.options.objective, len(model.recommend_for_history(model.item_ids[:2], 3)))
"""


@pytest.mark.slow
def test_a_new_family_is_one_folder_and_one_entry(ratings_csv):
    copy = ratings_csv.parent
    models = shutil.copytree(ROOT / "coded_als", copy / "coded_als") / "factorizations"
    (models / "halved").mkdir()
    for name, text in NEW_FAMILY.items():
        (models / "halved" / name).write_text(text)
    with (models / "__init__.py").open("a") as registry:
        registry.write(
            "from coded_als.factorizations.halved import Halved\nFAMILIES['halved'] = Halved"
        )
    done = subprocess.run(
        [sys.executable, "-c", USE_IT],
        cwd=copy,
        env=os.environ | {"PYTHONPATH": f"{copy}{os.pathsep}{ROOT}"},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.stdout.split() == ["halved", "3"], done.stderr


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


def test_only_the_pair_of_factors_and_its_training_name_its_arrays():
    arrays = FactorPair.arrays().keys() - Recommender.arrays().keys()
    naming = {
        str(path.parent if path.parts[1] in ("recommenders", "training") else path)
        for path, node in nodes(PACKAGES)
        if {getattr(node, "attr", None), getattr(node, "arg", None)} & arrays
        or (isinstance(node, ast.Constant) and node.value in list(arrays))
    }
    assert "coded_als/recommenders/factors" in naming
    general = ("coded_als/recommenders", "coded_als/model/export.py")
    assert [
        place
        for place in naming
        if place in general or not place.startswith("coded_als/") or "/evaluation/" in place
    ] == []


def test_the_top_of_the_library_has_few_loose_private_modules():
    assert [path.name for path in (ROOT / "coded_als").glob("_[a-z]*.py")] == ["_model.py"]
