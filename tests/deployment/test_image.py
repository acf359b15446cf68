"""The image by itself."""

import docker
import pytest

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"NETEM_DELAY": "10ms"}, "lacks root or the NET_ADMIN capability.*CODED_ALS_SLOW_SECONDS"),
        ({"NETEM_DELAY": "100"}, "NETEM_DELAY is .*100.*such as 100ms"),
        ({"NETEM_RATE": "1mbit; id"}, "NETEM_RATE is"),
        ({"NETEM_JITTER": "5ms"}, "set NETEM_DELAY too"),
        ({"CODED_ALS_API_TOKEN": ""}, "CODED_ALS_API_TOKEN is empty"),
        ({"CODED_ALS_WORKERS": "worker"}, "CODED_ALS_WORKERS: .* is not host:port"),
    ],
)
def test_a_container_that_cannot_do_as_told_stops_and_says_why(engine, image, variables, words):
    with pytest.raises(docker.errors.ContainerError, match=words):
        engine.containers.run(image, environment=variables, remove=True)


def test_a_data_folder_of_another_owner_is_refused_with_the_owner_that_it_needs(
    engine, image, tmp_path
):
    tmp_path.chmod(0o777)
    (tmp_path / "lock").touch(0o444)
    with pytest.raises(
        docker.errors.ContainerError, match=r"/data/lock belongs to.*chown -R 10001:10001 /data"
    ):
        engine.containers.run(image, volumes={str(tmp_path): {"bind": "/data"}}, remove=True)
