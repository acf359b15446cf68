import shutil
import subprocess

import docker
import pytest
import yaml

from tests.deployment.stand_in import TOOLS, stand_in_image
from tests.support.processes import ROOT


@pytest.fixture(scope="session")
def engine(lacking):
    try:
        engine = docker.from_env(timeout=600)
        engine.ping()
    except docker.errors.DockerException as error:
        lacking(f"no Docker engine answers: {error}")
    return engine


@pytest.fixture(scope="session")
def base_image(engine, lacking):
    real = (ROOT / "Dockerfile").read_text().split("ARG BASE_IMAGE=")[1].split()[0]
    try:
        return engine.images.pull(real).tags[0]
    except docker.errors.APIError:
        if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
            lacking(f"{real} cannot be pulled, and a stand-in needs {' and '.join(missing)}")
        return stand_in_image(engine)


@pytest.fixture(scope="session")
def image(engine, base_image):
    """The project's Dockerfile, built."""
    tag = "coded-als:test"
    arguments = {"BASE_IMAGE": base_image}
    engine.images.build(path=str(ROOT), tag=tag, buildargs=arguments, rm=True, forcerm=True)
    return tag


@pytest.fixture(scope="session")
def render(lacking):
    """The objects of a kustomization under k8s/, by kind and name."""
    if not shutil.which("kubectl"):
        lacking("kubectl is not installed")

    def render(folder):
        line = ["kubectl", "kustomize", ROOT / "k8s" / folder]
        text = subprocess.run(line, check=True, capture_output=True, timeout=60).stdout
        return {(o["kind"], o["metadata"]["name"]): o for o in yaml.safe_load_all(text)}

    return render
