"""A process that forks after `fit`. The cases are in `tests.support.forking`."""

import subprocess
import sys

import pytest

from tests.support.processes import ROOT

pytestmark = pytest.mark.timeout(300)


def run(*arguments):
    line = [sys.executable, "-m", "tests.support.forking", *arguments]
    ended = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, timeout=280)
    assert ended.returncode == 0, ended.stderr


def test_a_child_recommends_and_fits_as_its_parent_does(ratings_csv):
    run("model_and_fit", ratings_csv)


@pytest.mark.slow
def test_a_child_reads_evaluates_and_exports_as_its_parent_does(ratings_csv):
    run("reading_and_writing", ratings_csv)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names a process's threads")
def test_a_child_has_all_of_polars_if_its_parent_only_imported_it(ratings_csv):
    run("polars_unused_before", ratings_csv)


@pytest.mark.slow
def test_children_use_their_parents_client(ratings_csv, cluster):
    run("client", ratings_csv, cluster.url)


@pytest.mark.slow
def test_a_child_inherits_no_lock_and_no_limit_from_other_threads(ratings_csv):
    run("amid_other_threads", ratings_csv)
