"""Overlays applied and left again, Pod Security, tokens and limits. The last test stops it all."""

import gzip
import json
import re

import pytest

from coded_als import ApiError
from tests.kubernetes.conftest import WORKERS
from tests.kubernetes.kube import BLOCKS, RESTRICTED, patiently
from tests.support.processes import ROOT, until

pytestmark = [pytest.mark.kubernetes, pytest.mark.timeout(1200)]
LEVEL = "pod-security.kubernetes.io/enforce"


@pytest.fixture
def left_again(kube):
    """After the test the base is applied, which must restore the pool and keep the data."""
    before = kube.client.recommend("shop", "42")
    yield
    kube("apply", "-k", "k8s")
    kube.rolled_out("master", "server", "worker")
    kube.wait_for_pool()
    assert len(kube.alive()) == WORKERS
    assert kube.get("namespace/coded-als")["metadata"]["labels"][LEVEL] == "restricted"
    assert patiently(lambda: kube.client.recommend("shop", "42")) == before


def test_every_block_of_the_manual_but_the_images_is_pasted():
    source = "".join(path.read_text() for path in (ROOT / "tests" / "kubernetes").glob("*.py"))
    pasted = re.findall(r'\.paste\("(.*?)"[,)]', source)
    assert [block for block in BLOCKS if not any(words in block for words in pasted)] == BLOCKS[:1]


def test_pod_security_refuses_a_privilege_and_the_shaping_overlays(kube):
    with pytest.raises(AssertionError, match='violates PodSecurity "restricted'):
        kube.start_pod(
            "root", ["true"], security=RESTRICTED | {"capabilities": {"add": ["NET_ADMIN"]}}
        )
    for overlay, is_refused in [("netem", True), ("stragglers", True), ("slow", False)]:
        said = kube("apply", "-k", f"k8s/overlays/{overlay}", "--dry-run=server", check=False)
        assert ("would violate PodSecurity" in said) == is_refused, said


def test_a_master_with_an_empty_token_does_not_start(kube):
    kube("create", "secret", "generic", "empty", "--from-literal=api=")
    [master] = kube.pods("master").values()
    [container] = json.loads(
        json.dumps(master["spec"]["containers"]).replace('"tokens"', '"empty"')
    )
    variables = [each for each in container["env"] if "WORKER_TOKEN" not in each["name"]]
    kube.start_pod("open", ["sleep", "infinity"], env=variables)
    said = kube("exec", "open", "--", "timeout", "60", *container["command"], check=False)
    kube("delete", "pod/open")
    assert "CODED_ALS_API_TOKEN is empty" in said
    assert "exit code 1\n" in said


@pytest.mark.heavy
def test_the_slow_overlay_has_stragglers_that_a_job_outruns(kube, left_again):
    kube.paste("overlays/slow")
    kube("apply", "-k", "k8s/overlays/slow")
    kube.wait_for_pool()
    client = kube.client
    job = client.succeeded(client.submit("shop", stragglers=2, scheme="coded"))
    late = {w.address for w in client.workers() if w.name in kube.pods("straggler")}
    answers = [answer for record in client.rounds(job) for answer in record.answers]
    assert {answer.outcome for answer in answers if answer.worker in late} == {"cancelled"}


@pytest.mark.heavy
@pytest.mark.parametrize(("overlay", "shaped"), [("stragglers", "straggler"), ("netem", "worker")])
def test_a_shaping_overlay_delays_or_says_why_not(kube, left_again, overlay, shaped):
    kube.paste("overlays/stragglers")
    kube("apply", "-k", f"k8s/overlays/{overlay}")

    def logs():
        pods = kube.pods(shaped)
        if pods and all("initContainers" in pod["spec"] for pod in pods.values()):
            said = [kube("logs", pod, check=False) for pod in pods]
            return all("listens on" in each or "no netem" in each for each in said) and said
        return None

    if "no netem" not in until(logs, 240, pause=1)[0]:
        kube.wait_for_pool()
        assert all("netem on" in kube("logs", pod, "-c", "netem") for pod in kube.pods(shaped))
        return
    until(lambda: len(kube.alive()) == (WORKERS if shaped == "straggler" else 0), 60)
    assert all(kube.evict(pod) for pod in [*kube.pods(shaped), next(iter(kube.pods("worker")))])

    # The advice in the message works.
    file = kube.folder / "k8s" / "overlays" / overlay / "kustomization.yaml"
    advice = "literals: [CODED_ALS_SLOW_SECONDS=0.3, CODED_ALS_SLOW_PROBABILITY=1]"
    file.write_text(re.sub("literals: .*", advice, original := file.read_text()))
    kube("apply", "-k", file.parent)
    file.write_text(original)
    kube.wait_for_pool()
    job = kube.client.succeeded(kube.client.submit("shop", stragglers=0, max_iterations=2))
    assert min(record.seconds for record in kube.client.rounds(job)) >= 0.3


@pytest.mark.heavy
def test_the_laptop_overlay_fits_and_the_autoscaler_holds_two_replicas(kube, left_again):
    (kube.folder / "k8s" / "own").mkdir()
    own = {"resources": ["../overlays/laptop"], "components": ["../components/autoscaler"]}
    (kube.folder / "k8s/own/kustomization.yaml").write_text(json.dumps(own))
    kube("apply", "-k", "k8s/own")
    kube.scale("server", 1)
    until(lambda: kube.get("statefulset/server")["spec"]["replicas"] == 2, 90, pause=1)
    kube("delete", "horizontalpodautoscaler/server")


@pytest.mark.heavy
def test_the_master_ends_a_greedy_reader_before_the_kernel_would(kube):
    """Under cgroup v2 the kernel would end the whole container, and not that process alone."""
    greedy = gzip.compress(b"[" + b'{"user":1,"item":{}},' * 30_000_000 + b"{}]", 1)
    with pytest.raises(ApiError) as refusal:
        kube.client.upload(greedy)
    assert refusal.value.status == 413
    counts = "cat /sys/fs/cgroup/memory.events /sys/fs/cgroup/memory/memory.oom_control"
    assert "oom_kill 0\n" in kube("exec", "deployment/master", "--", *counts.split(), check=False)


@pytest.mark.heavy
def test_deleting_any_overlay_or_the_base_keeps_the_data(installed):
    kube = installed
    before = kube.client.recommend("shop", "42")
    kube("apply", "-f", "k8s/overlays/refresh/incoming.yaml")
    kube.paste("delete -k k8s/base")
    for overlay in (kube.folder / "k8s" / "overlays").iterdir():
        kube("delete", "-k", overlay, "--ignore-not-found")
    claims = [claim["metadata"] for claim in kube.get("pvc")["items"]]
    kept = {claim["name"] for claim in claims if "deletionTimestamp" not in claim}
    assert kept >= {"master-data", "incoming", "data-server-0", "data-server-1"}
    kube("apply", "-k", "k8s")
    assert patiently(lambda: kube.client.recommend("shop", "42")) == before
