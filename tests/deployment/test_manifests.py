import kubernetes_validate
import pytest

FOLDERS = [".", "overlays/netem", "overlays/stragglers", "overlays/refresh"]


def templates(objects):
    return {
        name: o["spec"]["template"] for (kind, name), o in objects.items() if kind == "Deployment"
    }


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
    pool = templates(objects).keys() - {"master"}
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
    for template in templates(objects).values():
        assert {"name": "CODED_ALS_WORKERS", "value": "workers:8001"} in template["spec"][
            "containers"
        ][0]["env"]
    budget = objects["PodDisruptionBudget", "workers"]["spec"]
    assert selected(budget["selector"]["matchLabels"], objects) == pool
    for name in templates(objects):
        selector = objects["Deployment", name]["spec"]["selector"]["matchLabels"]
        assert selected(selector, objects) == {name}


@pytest.mark.parametrize(
    ("folder", "shaped"), list(zip(FOLDERS, [set(), {"worker"}, {"straggler"}, set()], strict=True))
)
def test_only_the_netem_init_container_is_privileged(render, folder, shaped):
    objects = render(folder)
    level = objects["Namespace", "coded-als"]["metadata"]["labels"]
    assert list(level.values()) == ["privileged" if shaped else "restricted"]
    for name, template in templates(objects).items():
        pod = template["spec"]
        assert ("initContainers" in pod) == (name in shaped)
        assert pod["enableServiceLinks"] is False
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        [container] = pod["containers"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
