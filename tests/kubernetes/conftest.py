"""One installation, made by the manual, that all tests share. A shop calls it all the while."""

import shutil
import socket
from pathlib import Path

import pytest

from coded_als.data.synthetic import generate
from tests.kubernetes.jobs import make_twins
from tests.kubernetes.kube import Kube
from tests.support.processes import ROOT, until

WORKERS = 4


@pytest.fixture(scope="session")
def installed(request, lacking, tmp_path_factory):
    if not (kubeconfig := request.config.getoption("--kubeconfig")):
        lacking("no cluster was given: run `make test-kubernetes`")
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "k8s", folder / "k8s")
    with (folder / "k8s" / "base" / "kustomization.yaml").open("a") as base:
        base.write("components: [../components/laptop]\n")
    generate(users=300, items=200, entries=9000).write_csv(folder / "ratings.csv")
    kube = Kube(Path(kubeconfig).absolute(), folder)
    if kube("get", "namespace", "coded-als", "--ignore-not-found"):
        pytest.exit("this cluster has a namespace coded-als, which the suite would delete", 1)
    socket.create_server(("127.0.0.1", 8000)).close()  # the manual's port must not be another's
    try:
        kube.paste("create secret")
        assert len(kube.pods("worker")) == 7
        kube.scale("worker", WORKERS)
        kube.rolled_out("server")
        with kube.connected():
            kube.wait_for_pool()
            yield kube
    finally:
        kube("delete", "-k", "k8s", "--ignore-not-found")


@pytest.fixture(scope="session")
def twins(installed):
    return make_twins(installed)


@pytest.fixture(scope="session")
def _shopper(installed):
    installed.start_shopper("shopper")


@pytest.fixture
def kube(installed, _shopper):
    """The installation. During the test no request may fail, and the data's claim must stay."""

    def heard():
        return installed("logs", "shopper").splitlines()

    claim, before = installed.get("pvc/master-data")["metadata"], len(heard())
    yield installed
    after = len(heard())
    until(lambda: len(heard()) > after, 60, pause=0.3)
    assert set(heard()[before:]) == {"asked"}
    assert installed.get("pvc/master-data")["metadata"] == claim
