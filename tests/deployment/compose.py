"""Drives the project's docker-compose.yml as a user would."""

import importlib.util
import os
import shutil
import subprocess
import uuid
from contextlib import suppress
from pathlib import Path

from coded_als import Client, CodedALSError
from tests.support.processes import ROOT, closed_port, until


def find_compose(major):
    """The command line of that major version, if there is one."""
    candidates = [["docker", "compose"], ["/usr/bin/docker-compose"], ["docker-compose"]]
    if wheel := importlib.util.find_spec("compose"):  # its own wrapper drops the exit code
        candidates.append([str(Path(wheel.origin).with_name("docker-compose"))])
    for line in candidates:
        if shutil.which(line[0]):
            found = subprocess.run([*line, "version", "--short"], capture_output=True, timeout=60)
            version = found.stdout.decode().lstrip("v").partition(".")[0]
            # conda-forge's build, which is of the current version, does not know its number.
            if version.strip().replace("dev", "5") == str(major):
                return line
    return None


class Compose:
    def __init__(self, engine, line, image, **variables):
        self.engine = engine
        self.project = f"codedals{uuid.uuid4().hex[:8]}"
        self.line = [*line, "--project-name", self.project]
        address = f"127.0.0.1:{closed_port()}"
        self.variables = {"CODED_ALS_IMAGE": image, "CODED_ALS_PUBLISH": address, **variables}
        self.client = Client(address, token=variables.get("CODED_ALS_API_TOKEN"), timeout=60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for container in self.containers():
            container.remove(force=True)
        self.run("down", "--volumes")

    def run(self, *arguments):
        environment = os.environ | {"COMPOSE_HTTP_TIMEOUT": "300"} | self.variables
        result = subprocess.run(
            [*self.line, *arguments], cwd=ROOT, env=environment, capture_output=True, timeout=500
        )
        assert result.returncode == 0, result.stderr.decode()

    def up(self, **replicas):
        self.run("up", "--detach", *(f"--scale={name}={n}" for name, n in replicas.items()))

    def wait_for(self, workers, seconds=120):
        def alive():
            with suppress(CodedALSError):
                return sum(worker.alive for worker in self.client.workers())

        until(lambda: alive() == workers, seconds, pause=0.3)

    def containers(self, service=None):
        labels = [f"com.docker.compose.project={self.project}"]
        labels += [f"com.docker.compose.service={service}"] if service else []
        return self.engine.containers.list(all=True, filters={"label": labels})


def address_of(container):
    [network] = container.attrs["NetworkSettings"]["Networks"].values()
    return f"{network['IPAddress']}:8001"
