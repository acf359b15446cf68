"""The image by itself, and as the Kubernetes manifests would run it."""

import os
import uuid
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta

import docker
import pytest

from coded_als import Client, CodedALSError
from tests.support.processes import until
from tests.support.reference import assert_one_machine_result, noise

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]

SECRETS = {"api": "outer", "worker": "inner\n"}


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"NETEM_DELAY": "10ms"}, "lacks root or the NET_ADMIN capability.*CODED_ALS_SLOW_SECONDS"),
        ({"NETEM_DELAY": "100"}, "NETEM_DELAY is .*100.*such as 100ms"),
        ({"NETEM_RATE": "1mbit; id"}, "NETEM_RATE is"),
        ({"NETEM_JITTER": "5ms"}, "set NETEM_DELAY too"),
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


def as_docker_options(pod, container, objects):
    """What a kubelet would make of a rendered container."""
    security, limits = (
        pod["securityContext"] | container["securityContext"],
        container["resources"]["limits"],
    )
    cores = int(limits["cpu"].rstrip("m")) / (1000 if limits["cpu"].endswith("m") else 1)
    environment = {}
    for source in container.get("envFrom", []):
        environment |= objects["ConfigMap", source["configMapRef"]["name"]]["data"]
    for variable in container.get("env", []):
        match variable:
            case {"value": value}:
                pass
            case {"valueFrom": {"secretKeyRef": {"key": key}}}:
                value = SECRETS[key]
            case {"valueFrom": {"resourceFieldRef": {"resource": resource}}}:
                value = limits[resource.removeprefix("limits.")]
        environment[variable["name"]] = value
    return {
        "entrypoint": container["command"],
        "environment": environment,
        "user": f"{security['runAsUser']}:{security['runAsGroup']}",
        "read_only": security["readOnlyRootFilesystem"],
        "cap_drop": security["capabilities"]["drop"],
        "cap_add": security["capabilities"].get("add", []),
        "security_opt": [] if security["allowPrivilegeEscalation"] else ["no-new-privileges"],
        "tmpfs": {mount["mountPath"]: "uid=10001" for mount in container.get("volumeMounts", [])},
        "mem_limit": limits["memory"].removesuffix("i"),
        "nano_cpus": int(1e9 * min(cores, os.cpu_count())),
        "detach": True,
    }


def test_the_rendered_pods_run_a_job_and_the_nightly_refresh(engine, image, render, tmp_path):
    objects = render("overlays/refresh")
    with ExitStack() as cleanup:
        network = engine.networks.create(f"coded-als-{uuid.uuid4().hex[:8]}")
        cleanup.callback(network.remove)

        def start(name, service, **options):
            pod = objects["Deployment", name]["spec"]["template"]["spec"]
            alias = objects["Service", service]["metadata"]["name"]
            container = engine.containers.run(
                image,
                network=network.name,
                networking_config={network.name: engine.api.create_endpoint_config([alias])},
                **as_docker_options(pod, pod["containers"][0], objects),
                **options,
            )
            cleanup.callback(container.remove, force=True)
            container.reload()
            return container

        for _ in range(2):
            start("worker", "workers")
        master = start("master", "master", ports={8000: ("127.0.0.1", None)})
        client = Client(f"127.0.0.1:{master.ports['8000/tcp'][0]['HostPort']}", token="outer")

        def both_alive():
            with suppress(CodedALSError):
                return sum(worker.alive for worker in client.workers()) == 2

        until(both_alive, 120, pause=0.3)
        assert all(worker.memory_budget < 2**31 for worker in client.workers())
        ratings = noise(30, 20)
        job = client.submit(client.upload(ratings), rank=3, solver="als", tolerance=0)
        assert_one_machine_result(client, job, ratings)

        client.fit(b"user,item,rating\nann,x,4\nbob,y,2\n", rank=1, name="shop")
        for days in (0, 1):  # in case midnight comes first
            day = datetime.now(UTC).date() - timedelta(days)
            (tmp_path / f"{day}.csv").write_text("user,item,rating\ncy,x,5\n")
        tmp_path.chmod(0o755)
        pod = objects["CronJob", "refresh"]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
        options = as_docker_options(pod, pod["containers"][0], objects) | {"detach": False}
        del options["tmpfs"]["/incoming"]
        volumes = {str(tmp_path): {"bind": "/incoming", "mode": "ro"}}
        engine.containers.run(image, network=network.name, volumes=volumes, remove=True, **options)
        assert client.download("shop").user_ids.tolist() == ["ann", "bob", "cy"]


def test_the_rendered_init_container_may_shape(engine, image, render):
    objects = render("overlays/netem")
    pod = objects["Deployment", "worker"]["spec"]["template"]["spec"]
    options = as_docker_options(pod, pod["initContainers"][0], objects)
    container = engine.containers.run(image, **options)
    try:
        status, said = container.wait(timeout=60)["StatusCode"], container.logs().decode()
    finally:
        container.remove(force=True)
    # The kernel checks the privilege first, so its lack of netem proves the privilege too.
    assert ("delay 50ms 20ms" if status == 0 else "kernel has no netem") in said
