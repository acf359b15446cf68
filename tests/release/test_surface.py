"""The code keeps the public surface of every release."""

import json
import os
import subprocess
import sys

import pytest

from tests.release.comparison import losses
from tests.release.record import RECORDS, RELEASES, as_text, compact
from tests.release.surface import collect
from tests.support.processes import ROOT


def test_nothing_released_has_gone_or_narrowed(cluster):
    now = collect(cluster.url)
    records = {path.stem: json.loads(path.read_text()) for path in RECORDS.glob("*.json")}
    assert records.keys() == set(RELEASES)
    lost = [f"since {name}, {loss}" for name, old in records.items() for loss in losses(old, now)]
    assert not lost, "\n".join(lost)

    written = json.loads(as_text(compact(now)))
    assert losses(written, now) == losses(now, written) == []


def run_script(folder, code):
    """In a new interpreter, where nothing has been imported yet."""
    (folder / "script.py").write_text(code)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONSAFEPATH": ""},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    ("code", "printed"),
    [
        ("import coded_als; print(coded_als.api.Job.__name__)", "Job"),
        ("from coded_als import *; print(Client.__name__)", "Client"),
        ("import coded_als; print({'api', *coded_als.__all__} <= {*dir(coded_als)})", "True"),
        ("import coded_als; print(hasattr(coded_als, 'Nothing'))", "False"),
    ],
)
def test_importing_the_package_is_enough(tmp_path, code, printed):
    assert run_script(tmp_path, code) == [printed]


SCRIPT = """
import coded_als
import common

with coded_als.local_cluster(1) as url, coded_als.Client(url) as client:
    model = client.fit("ratings.csv", rank=2, max_iterations=2, scheme="coded")
model.save("model.npz")
model = coded_als.Model.load("model.npz")
model.export("lists.csv")
item, score = next(iter(model.recommend(model.user_ids[0])))
model.recommend_for_history([item])
print(common.OWNER, len(model.similar_items(item, 3)), model.evaluate("ratings.csv").rows)
"""


@pytest.mark.slow
@pytest.mark.heavy
def test_a_script_may_sit_beside_its_own_common_module(ratings_csv):
    (ratings_csv.parent / "common.py").write_text("OWNER = 'user'\n")
    assert run_script(ratings_csv.parent, SCRIPT) == ["user", "3", "4000"]
