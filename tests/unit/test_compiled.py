import fcntl

import numba
import numpy as np

from common import compiled


def test_a_lock_that_is_never_released_only_delays_compiling(tmp_path, monkeypatch):
    @numba.njit
    def fill(result):
        result[0] = 1

    monkeypatch.setattr(compiled, "_LOCK", tmp_path / "lock")
    monkeypatch.setattr(compiled, "_PATIENCE_SECONDS", 0.1)
    with (tmp_path / "lock").open("wb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        compiled.call(fill, result := np.zeros(1))
    assert result[0] == 1
