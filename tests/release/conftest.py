import json
import os
import select
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import cache, partial

import pytest

from tests.release.programs import launch
from tests.release.record import RELEASES
from tests.support.processes import ROOT


class Release:
    """A released `coded_als`, in one process for all its commands, since starting one is slow."""

    def __init__(self, folder, path=None):
        self.folder, self.environment = folder, os.environ | {"PYTHONPATH": str(path or folder)}
        self._process = self._start(launch.__file__, folder, stdin=subprocess.PIPE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._process:
            self._process.kill()

    def run(self, directory, *arguments, status=0):
        """Run `coded-als`, or a file of `programs/`. Give its output, or its errors if it fails."""
        process = self._process
        print(json.dumps([*map(str, (directory, *arguments))]), file=process.stdin, flush=True)
        if not select.select([process.stdout], [], [], 200)[0]:
            process.kill()  # or a later test would get this one's answer
            pytest.fail(f"no end of {arguments}")
        ended, output, errors = json.loads(process.stdout.readline())
        assert ended == status, errors
        return errors if status else output

    @contextmanager
    def running(self, *arguments):
        """Run a command that serves until it is stopped, in a process of its own."""
        with self._start("-m", "coded_als", *arguments) as process:
            try:
                yield process
                process.terminate()
                assert process.wait(60) == 0
            finally:
                process.kill()

    def _start(self, *arguments, **streams):
        line = [sys.executable, "-P", *map(str, arguments)]
        return subprocess.Popen(
            line, env=self.environment, stdout=subprocess.PIPE, text=True, **streams
        )


@pytest.fixture(scope="session")
def releases(tmp_path_factory, lacking):
    """Each release by its commit. They are pure Python, so unpacking installs them."""
    if not (ROOT / ".git").exists():
        lacking("this is not a git checkout")
    with ExitStack() as stack:

        def unpacked(commit):
            folder = tmp_path_factory.mktemp(commit)
            line = ["git", "-C", ROOT, "archive", commit, ":!tests", ":!docs"]
            archive = subprocess.run(line, capture_output=True, timeout=60)
            assert archive.returncode == 0, f"fetch all history: {archive.stderr}"
            subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True, timeout=60)
            return stack.enter_context(Release(folder))

        yield cache(unpacked)


@pytest.fixture(params=RELEASES)
def release(request, releases):
    return releases(request.param)


@pytest.fixture
def old(release, tmp_path):
    """`Release.run`, in the test's own folder."""
    return partial(release.run, tmp_path)
