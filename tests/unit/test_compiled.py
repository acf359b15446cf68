import fcntl
import os
import subprocess
import sys

import pytest

from coded_als.kernels import compile_cache


def is_locked(path):
    with path.open("ab") as other:
        try:
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def test_the_lock_is_of_the_kind_that_nfs_takes(tmp_path, monkeypatch):
    with compile_cache.turn(str(tmp_path)):
        assert is_locked(tmp_path / "lock")
    assert not is_locked(tmp_path / "lock")
    # NFS turns flock into a POSIX lock, which needs a file that is open for writing.
    taken = []
    monkeypatch.setattr(fcntl, "flock", lambda *lock: taken.append(fcntl.lockf(*lock)))
    with compile_cache.turn(str(tmp_path)):
        assert taken


@pytest.mark.parametrize("folder", [".", "absent"])
def test_a_lock_that_cannot_be_had_only_delays_compiling(tmp_path, monkeypatch, folder):
    monkeypatch.setattr(compile_cache, "_PATIENCE_SECONDS", 0.1)
    with (tmp_path / "lock").open("wb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with compile_cache.turn(str(tmp_path / folder)):
            assert is_locked(tmp_path / "lock")


# Numba's own code needs these parts, so they are hidden only while the kernels are imported.
WITHOUT_PRIVATE_PARTS = """
import numba, numpy as np, pytest

hidden = pytest.MonkeyPatch()
hidden.delattr(numba.core.caching, "FunctionCache")
hidden.delattr(numba.core.cpu, "CPUTargetOptions")
from coded_als.kernels import solves, sparse
from coded_als.kernels.block import Block
from coded_als.kernels.method import Method
from coded_als.kernels.runner import PanelRunner

hidden.undo()
private = {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"}
assert not private & sparse._multiply.targetoptions.keys()
r, y = np.arange(6.0).reshape(2, 3), np.array([[1.0, 0], [1, 2], [0, 3]])
block = Block(np.array([0, 3, 6]), np.array([0, 1, 2] * 2, np.int32), r.ravel(), 3)
runner = PanelRunner()
np.testing.assert_allclose(sparse.times(block, y, runner), r @ y)
fixed = solves.fixed_factor([y], runner, has_bias=False, mean=0)
solved = solves.solve_rows(block, fixed, None, np.ones(2), np.zeros(2), runner, Method(steps=2))
np.testing.assert_allclose(solved[:, :2], r @ y @ np.linalg.inv(y.T @ y + np.eye(2)))
"""


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_loops_compile_and_are_cached_without_the_private_parts_of_numba(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    for sign in ("data saved", "data loaded"):
        line = [sys.executable, "-c", WITHOUT_PRIVATE_PARTS]
        ended = subprocess.run(line, env=settings, capture_output=True, text=True, timeout=250)
        assert ended.returncode == 0, ended.stderr
        assert sign in ended.stdout


def test_this_numba_has_the_private_parts_that_make_loading_quick():
    from coded_als.kernels import compiled, sparse

    assert isinstance(sparse._multiply._cache, compiled._QuickCache)
