import kubernetes_validate
import pytest

from tests.support.processes import ROOT

FOLDERS = [".", *sorted(f"overlays/{path.name}" for path in (ROOT / "k8s" / "overlays").iterdir())]
SHAPED = {"overlays/netem": {"worker", "straggler"}, "overlays/stragglers": {"straggler"}}


def templates(objects):
    return {name: spec["template"] for name, spec in workloads(objects).items()}


def workloads(objects):
    return {name: o["spec"] for (_, name), o in objects.items() if "template" in o.get("spec", ())}


def selected(selector, objects):
    pods = templates(objects).items()
    return {name for name, pod in pods if selector.items() <= pod["metadata"]["labels"].items()}


@pytest.mark.parametrize("folder", FOLDERS)
def test_every_object_fits_the_schema_strictly(render, folder):
    for manifest in render(folder).values():
        kubernetes_validate.validate(manifest, "1.32", strict=True)
    manifest["spec"]["misspelt"] = True
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, "1.32", strict=True)


@pytest.mark.parametrize("folder", FOLDERS)
def test_selectors_reach_the_pods_they_are_meant_for(render, folder):
    objects = render(folder)
    pool = {"worker", "straggler"}
    assert objects["Service", "workers"]["spec"]["clusterIP"] == "None"
    assert selected(objects["Service", "workers"]["spec"]["selector"], objects) == pool
    assert selected(objects["Service", "master"]["spec"]["selector"], objects) == {"master"}
    policy = objects["NetworkPolicy", "workers"]["spec"]
    assert selected(policy["podSelector"]["matchLabels"], objects) == pool
    [ingress], [to_peers, to_dns] = policy["ingress"], policy["egress"]
    callers, called = (
        [selected(each["podSelector"]["matchLabels"], objects) for each in peers]
        for peers in (ingress["from"], to_peers["to"])
    )
    assert (callers, called) == ([{"master"}, pool], [pool])
    assert {each["port"] for each in to_dns["ports"]} == {53}
    for name in [*pool, "master"]:
        [container] = templates(objects)[name]["spec"]["containers"]
        assert {"name": "CODED_ALS_WORKERS", "value": "workers:8001"} in container["env"]
    for name in ("worker", "server"):
        budget = objects["PodDisruptionBudget", f"{name}s"]["spec"]
        assert selected(budget["selector"]["matchLabels"], objects) == {name}
        assert "replicas" not in workloads(objects)[name]
    policy = objects["NetworkPolicy", "servers"]["spec"]
    assert selected(policy["podSelector"]["matchLabels"], objects) == {"server"}
    called = [
        selected(to["podSelector"]["matchLabels"], objects) for to in policy["egress"][0]["to"]
    ]
    assert called == [{"master"}, {"server"}]
    for name in templates(objects):
        selector = workloads(objects)[name]["selector"]["matchLabels"]
        assert selected(selector, objects) == {name}


@pytest.mark.parametrize("folder", [*FOLDERS[1:], "base"])
def test_deleting_an_overlay_or_the_base_would_delete_no_data(render, folder):
    assert not {kind for kind, _ in render(folder)} & {"Namespace", "PersistentVolumeClaim"}


def test_the_laptop_overlay_requests_what_the_manual_says(render):
    pods, cores, mebibytes = templates(render("overlays/laptop")), 0, 0
    for name, count in {"master": 1, "worker": 7, "server": 2}.items():
        requests = pods[name]["spec"]["containers"][0]["resources"]["requests"]
        cores += count * int(requests["cpu"].removesuffix("m")) / 1000
        mebibytes += count * int(requests["memory"].removesuffix("Mi"))
    said = f"requests {cores:.2f} cores and {mebibytes / 1024:.1f} GiB"
    assert said in (ROOT / "docs" / "deployment.md").read_text()


@pytest.mark.parametrize("folder", FOLDERS)
def test_only_the_netem_init_container_is_privileged(render, folder):
    objects, shaped = render(folder), SHAPED.get(folder, ())
    for name, template in templates(objects).items():
        pod = template["spec"]
        assert ("initContainers" in pod) == (name in shaped)
        assert pod["enableServiceLinks"] is False
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        [container] = pod["containers"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["securityContext"]["allowPrivilegeEscalation"] is False


@pytest.mark.parametrize("folder", FOLDERS)
def test_pods_leave_a_dead_node_soon_and_deferred_events_have_a_claim(render, folder):
    specs = workloads(render(folder))
    for name, spec in specs.items():
        pod = spec["template"]["spec"]
        waits = {t["key"].split("/")[1]: t["tolerationSeconds"] for t in pod["tolerations"]}
        assert waits == {"not-ready": 10, "unreachable": 10}
        if name in ("worker", "straggler"):
            assert pod["topologySpreadConstraints"][0]["matchLabelKeys"] == ["pod-template-hash"]
    [claim], pod = specs["server"]["volumeClaimTemplates"], specs["server"]["template"]["spec"]
    mount = {"name": claim["metadata"]["name"], "mountPath": "/data"}
    assert mount in pod["containers"][0]["volumeMounts"]
    assert mount["name"] not in {volume["name"] for volume in pod["volumes"]}
