import shutil
import subprocess

import docker
import pytest
import yaml

from tests.deployment.stand_in import NoBaseImage, base_image_for, built_image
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
    try:
        return base_image_for(engine)
    except NoBaseImage as error:
        lacking(str(error))


@pytest.fixture(scope="session")
def image(engine, base_image):
    return built_image(engine, base_image)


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
