import fcntl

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
