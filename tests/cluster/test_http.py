"""What browsers, load balancers and proxies expect of HTTP."""

import re

import httpx
import pytest

from coded_als import Client
from tests.support.nginx import behind_nginx
from tests.support.reference import noise


def test_an_event_stream_resumes_and_then_tells_a_browser_to_stop(client, http):
    job = client.wait(client.submit(client.upload(noise(9, 6)), rank=2))

    def after(last):
        return http.get(f"/v1/jobs/{job.id}/events", headers={"last-event-id": str(last)})

    *rounds, last = re.findall(r"^id: (.*)", after(0).text, re.M)
    assert rounds == [str(n + 1) for n in range(job.rounds)]
    assert re.findall(r"^event: (.*)", after(rounds[-1]).text, re.M) == ["job"]
    assert (after(last).status_code, after(last).content) == (204, b"")


def test_probes_take_head_and_readiness_can_demand_a_whole_pool(cluster, http):
    for service in (cluster.master, cluster.workers[0]):
        for probe in ("healthz", "readyz"):
            assert http.head(f"http://{service.address}/{probe}").status_code == 200
    assert http.get("/readyz?workers=7").json() == {"workers": 7}
    refusal = http.get("/readyz?workers=8")
    assert (refusal.status_code, refusal.json()["detail"]) == (503, "only 7 of 8 workers are alive")


def test_allow_names_every_method_of_a_path(cluster, http):
    for service in (cluster.master, cluster.workers[0]):
        base = f"http://{service.address}"
        for path, methods in http.get(f"{base}/openapi.json").json()["paths"].items():
            refusal = http.request("TRACE", base + re.sub(r"{\w+}", "x", path))
            assert refusal.status_code == 405
            allowed = set(refusal.headers["allow"].lower().split(", "))
            assert allowed == {*methods, *(["head"] if path.endswith("z") else [])}, path


@pytest.mark.parametrize("prefix", ["//example.org", "https://example.org", "/a/../b", "/a b", "/"])
def test_a_prefix_that_is_no_plain_path_is_ignored(http, prefix):
    assert "servers" not in http.get("/openapi.json", headers={"x-forwarded-prefix": prefix}).json()


@pytest.mark.slow
def test_behind_nginx_under_a_prefix(cluster, tmp_path, lacking):
    with behind_nginx(cluster.url, tmp_path, lacking) as url, Client(url) as client:
        dataset = client.upload(noise(900, 600))  # more than nginx takes by default
        with httpx.Client(base_url=url, trust_env=False) as http:
            accepted = http.post("v1/jobs", json={"dataset": dataset.id, "rank": 2})
            job = http.get(accepted.url.join(accepted.headers["location"])).json()["id"]
            assert client.result(job).user_factors.shape == (900, 2)
            assert http.get("openapi.json").json()["servers"] == [{"url": "/als"}]
            assert http.get("v1/jobs/").headers["location"] == f"{url}/v1/jobs"
            assert http.put("v1/jobs").headers["allow"] == "GET, POST"
            for page in ("", "docs", "static/main.js", "static/swagger/swagger-ui.css"):
                assert http.get(page).status_code == 200, page
