"""Drives an installation as a user would: with kubectl, the manual's commands and the client."""

import base64
import json
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from coded_als import Client, CodedALSError
from tests.support.processes import ROOT, closed_port, until

MANUAL = (ROOT / "docs" / "deployment.md").read_text().partition("## Kubernetes")[2]
BLOCKS = re.findall(r"```sh\n(.*?)```", MANUAL, re.S)
RESTRICTED = {
    "runAsNonRoot": True,
    "runAsUser": 10001,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}


def block_with(words):
    [block] = [block for block in BLOCKS if words in block]
    return block


def _workload(name):
    return f"{'statefulset' if name == 'server' else 'deployment'}/{name}"


class Kube:
    """`folder` holds a copy of k8s/, and is where commands run."""

    def __init__(self, kubeconfig, folder):
        self.folder = folder
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._environment = os.environ | {"KUBECONFIG": str(kubeconfig), "PATH": path}

    def __call__(self, *arguments, given=None, check=True):
        """Run kubectl in the project's namespace, and return all that it printed."""
        return self._run(["kubectl", "--namespace", "coded-als", *arguments], given, check)

    def paste(self, words, **variables):
        """Run the manual's block that has these words."""
        ending = "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n"
        setting = "".join(f"{name}={value}\n" for name, value in variables.items())
        return self._run(["bash", "-ec", ending + setting + block_with(words)], None, True)

    def _run(self, line, given, check):
        done = subprocess.run(
            line,
            input=given,
            cwd=self.folder,
            env=self._environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert not (check and done.returncode), f"{line}: {done.stdout}{done.stderr}"
        return done.stdout if check else done.stdout + done.stderr

    def get(self, *what):
        return json.loads(self("get", *what, "--output=json"))

    def pods(self, component):
        """The pods that are not being deleted, by name."""
        pods = self.get("pods", f"--selector=app.kubernetes.io/component={component}")["items"]
        return {p["metadata"]["name"]: p for p in pods if "deletionTimestamp" not in p["metadata"]}

    def scale(self, name, replicas):
        self("scale", _workload(name), f"--replicas={replicas}")

    def rolled_out(self, *names):
        for name in names:
            self("rollout", "status", _workload(name), "--timeout=500s")

    def evict(self, pod):
        """Ask as `kubectl drain` does, and return whether the budgets allowed it."""
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        path = f"/api/v1/namespaces/coded-als/pods/{pod}/eviction"
        said = self("create", "--raw", path, "-f", "-", given=json.dumps(eviction), check=False)
        assert "Success" in said or "disruption budget" in said, said
        return "Success" in said

    def start_pod(self, name, command, *, security=RESTRICTED, claim=None, node=None, **container):
        container |= {"name": name, "image": "coded-als:local", "command": command}
        pod = {"containers": [container | {"securityContext": security}], "restartPolicy": "Never"}
        if claim:
            pod["volumes"] = [{"name": claim, "persistentVolumeClaim": {"claimName": claim}}]
            pod["containers"][0]["volumeMounts"] = [{"name": claim, "mountPath": f"/{claim}"}]
            pod["securityContext"] = {"fsGroup": 10001}
        pod |= {"terminationGracePeriodSeconds": 0, "nodeName": node}
        manifest = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": pod}
        self("create", "--filename", "-", given=json.dumps(manifest))
        self("wait", "--for=condition=Ready", f"pod/{name}", "--timeout=120s")

    def start_shopper(self, name, host="server", node=None):
        token = {"name": "TOKEN", "valueFrom": {"secretKeyRef": {"name": "tokens", "key": "shop"}}}
        script = Path(__file__).with_name("shopper.py").read_text()
        self.start_pod(name, ["python", "-c", script, host], node=node, env=[token])

    @contextmanager
    def connected(self):
        """Set `client`, through a port-forward that is started again whenever it ends."""
        port, ended = closed_port(), threading.Event()
        line = ["kubectl", "-n", "coded-als", "port-forward", "service/master", f"{port}:8000"]

        def forward():
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            while not ended.wait(0.5):
                with subprocess.Popen(line, env=self._environment, **quiet) as process:
                    self.end_port_forward = process.kill  # one to a dead node would hang on
                    while process.poll() is None and not ended.wait(0.1):
                        pass
                    process.kill()

        token = base64.b64decode(self.get("secret/tokens")["data"]["api"]).decode()
        (thread := threading.Thread(target=forward)).start()
        try:
            with Client(f"127.0.0.1:{port}", token=token, timeout=30) as self.client:
                patiently(self.client.workers)
                yield
        finally:
            ended.set()
            thread.join()

    def alive(self):
        """The names of the pods that the master counts as workers."""
        return {worker.name for worker in patiently(self.client.workers) if worker.alive}

    def wait_for_pool(self):
        """Wait until the master uses the pods that the Deployments ask for, and no others."""

        def is_so():
            wanted = self.get("deployments", "worker", "straggler")["items"]
            pods = self.pods("worker").keys() | self.pods("straggler").keys()
            return len(pods) == sum(d["spec"]["replicas"] for d in wanted) and self.alive() == pods

        until(is_so, 240, pause=1)


def patiently(call):
    """Return the call's result, once the master and the way to it are back."""

    def attempt():
        with suppress(CodedALSError):
            return [call()]

    return until(attempt, 180, pause=0.5)[0]
