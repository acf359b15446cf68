"""A job that the latest release left half done goes on to the right result."""

import pytest

import coded_als
from coded_als import Client
from coded_als.loopback.cluster import Cluster
from tests.release.record import RELEASES
from tests.support.objectives import all_scores, as_sparse, stars
from tests.support.processes import until
from tests.support.reference import relative_error


@pytest.mark.slow
def test_a_coded_job_resumes_from_the_releases_checkpoint(releases, tmp_path, monkeypatch):
    ratings, settings = as_sparse(stars(300, 200)), {"DATA_DIR": tmp_path, "CHECKPOINT_SECONDS": 0}
    options = {"rank": 8, "tolerance": 0, "max_iterations": 12, "precision": "float64"}
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(releases([*RELEASES][-1]).folder))
        slow = settings | {"SLOW_PROBABILITY": 1, "SLOW_SECONDS": 0.5}
        with Cluster(1, settings=slow) as cluster, Client(cluster.url) as client:
            job = client.submit(client.upload(ratings), scheme="coded", **options)
            until(lambda: client.job(job).iteration >= 3, 90)
            cluster.master.process.kill()
    with Cluster(3, settings=settings) as cluster, Client(cluster.url) as client:
        model = client.result(job)
        assert any("resumed from the checkpoint" in note for note in client.job(job).notes)
    assert relative_error(all_scores(model), all_scores(coded_als.fit(ratings, **options))) < 1e-10
