"""The package as users get it: in a new environment, away from the checkout."""

import subprocess
import sys

import pytest

from tests.support.processes import ROOT


def run(*line, cwd):
    result = subprocess.run(line, cwd=cwd, capture_output=True, text=True, timeout=500)
    assert result.returncode == 0, result.stderr
    return result.stdout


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
