"""The CronJob: caught up, run twice, and evicted."""

import uuid
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.processes import until

pytestmark = [pytest.mark.kubernetes, pytest.mark.timeout(900)]


@pytest.fixture
def export(kube):
    """Applies the overlay. Call it to write the file of some days ago, which has one new user."""
    if datetime.now(UTC).strftime("%H:%M") > "23:50":
        until(lambda: datetime.now(UTC).hour == 0, 660, pause=1)
    kube.paste("overlays/refresh")
    kube("patch", "cronjob/refresh", "--patch", '{"spec": {"suspend": true}}')
    kube.start_pod("export", ["sleep", "infinity"], claim="incoming")

    def export(ago):
        day = datetime.now(UTC).date() - timedelta(ago)
        header, *rows = (kube.folder / "ratings.csv").read_text().splitlines()
        chosen = np.random.default_rng(ago).choice(rows, 5, replace=False)
        text = "\n".join([header, *(f"900{ago},{row.partition(',')[2]}" for row in chosen)])
        kube("exec", "-i", "export", "--", "tee", f"/incoming/{day}.csv", given=text)

    yield export
    kube("delete", "pod/export")
    kube.paste("delete cronjob")


def start_night(kube):
    name = f"refresh-{uuid.uuid4().hex[:6]}"
    kube("create", "job", name, "--from=cronjob/refresh")
    return name


def outcome(kube, name):
    def ended():
        conditions = kube.get(f"job/{name}")["status"].get("conditions", [])
        return {each["type"] for each in conditions} & {"Complete", "Failed"}

    return until(ended, 400, pause=1).pop()


def test_a_missed_night_is_caught_up_and_a_second_run_changes_nothing(kube, export):
    before = kube.client.dataset("shop").entries
    export(3)
    export(1)
    name = start_night(kube)
    assert outcome(kube, name) == "Complete", kube("logs", f"job/{name}")
    model = kube.client.model("shop").id
    assert kube.client.download(model).user_ids.tolist()[-2:] == ["9001", "9003"]
    assert outcome(kube, start_night(kube)) == "Complete"
    assert (kube.client.model("shop").id, kube.client.dataset("shop").entries) == (
        model,
        before + 10,
    )


@pytest.mark.heavy
def test_an_evicted_pod_cancels_its_job_and_the_day_counts_once(kube, export):
    client = kube.client
    export(1)
    assert outcome(kube, start_night(kube)) == "Complete"
    before = client.dataset("shop").entries
    export(2)
    workers = kube.get("deployment/worker")["spec"]["replicas"]
    # With only stragglers, the job is still under way when its pod ends.
    kube("apply", "-k", "k8s/overlays/slow")
    kube.scale("worker", 0)
    kube.wait_for_pool()
    name = start_night(kube)
    [job] = until(lambda: [job for job in client.jobs() if not job.ended], 120)
    [pod] = [pod for pod in kube.pods("refresh") if pod.startswith(name)]
    assert kube.evict(pod)
    assert client.wait(job, timeout=20).state == "cancelled"
    assert outcome(kube, name) == "Complete"
    kube.scale("worker", workers)
    kube("apply", "-k", "k8s")
    assert client.dataset("shop").entries == before + 5
    kube.wait_for_pool()
