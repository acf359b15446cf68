"""A second node of the sealed cluster, in namespaces of its own, with one link to the first."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tests.kubernetes import node
from tests.kubernetes.__main__ import hierarchies, make_group
from tests.kubernetes.node import NODE, run, succeeds
from tests.support.processes import until

NAME, ADDRESS, PODS = "second", "10.200.0.2", "10.244.1.0/24"


@contextmanager
def second_node():
    """Yield a function that ends the node as a power cut would."""

    def cut_power():
        succeeds("ip link set to-second down")  # first, so that no connection is told
        process.kill()
        process.wait()

    cgroup = f"{os.environ['SEALED_CGROUP']}/{NAME}-{time.time_ns()}"
    for hierarchy in hierarchies():
        make_group(hierarchy / cgroup)
    export = ["ctr", "-n", "k8s.io", "images", "export", "-", "docker.io/library/coded-als:local"]
    line = [
        *("unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc"),
        *("--kill-child", "tini", "--", sys.executable, "-m", __name__, cgroup),
    ]
    with (
        subprocess.Popen(export, stdout=subprocess.PIPE) as image,
        subprocess.Popen(line, stdin=image.stdout) as process,
    ):
        try:
            image.stdout.close()
            own = Path("/proc/self/ns/net").readlink()
            until(lambda: Path(f"/proc/{process.pid}/ns/net").readlink() != own)
            run(f"ip link add to-second type veth peer name to-first netns {process.pid}")
            run("ip link set to-second up")
            run(f"ip route add {ADDRESS} dev to-second src {NODE}")
            run(f"ip route add {PODS} via {ADDRESS} src {NODE}")
            until(lambda: succeeds(f"kubectl wait --for=condition=Ready node/{NAME}"), 300, 1)
            yield cut_power
        finally:
            cut_power()
            succeeds("ip link delete to-second")
            run(f"kubectl delete node {NAME} --ignore-not-found")


def main(cgroup):
    credentials = {name: (node.HOME / name).read_text() for name in ("admin.conf", "pki/ca.crt")}
    node.seal(NAME, ADDRESS)
    for name, text in credentials.items():
        node.written(name, text)
    until(lambda: succeeds("ip link set to-first up"))
    run(f"ip route add {NODE} dev to-first src {ADDRESS}")
    run(f"ip route add {node.PODS} via {NODE} src {ADDRESS}")
    node.start_containerd(sys.stdin, PODS)
    node.start_node(cgroup, ADDRESS, identity="admin.conf")
    signal.pause()


if __name__ == "__main__":
    main(*sys.argv[1:])
