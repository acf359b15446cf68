"""Runs the suite on a sealed cluster of its own: `python -m tests.kubernetes [PYTEST ARGUMENTS]`.

Every process, mount and link of the cluster belongs to new namespaces, and ends with them. Its
control groups and volumes would stay, so a keeper removes those, even if this process is killed.
"""

import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import docker

from tests.deployment.stand_in import base_image_for, built_image
from tests.support.processes import ROOT

CGROUPS = Path("/sys/fs/cgroup")
TOOLS = ROOT / ".venv" / "kubernetes"


def main():
    if sys.platform != "linux" or os.geteuid():
        sys.exit("error: the sealed cluster needs root on Linux; or give ARGS=--kubeconfig=FILE")
    engine = docker.from_env(timeout=600)
    image = built_image(engine, base_image_for(engine))
    line = [sys.executable, "-m", __spec__.name, "--keep", image, *sys.argv[1:]]
    keeper = subprocess.Popen(line, stdin=subprocess.PIPE, start_new_session=True)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: keeper.stdin.close())
    return keeper.wait()


def keep(image, *arguments):
    """Run the node until it ends, or until standard input closes."""
    volumes = Path(tempfile.mkdtemp(prefix="coded-als-"))  # on disk, or pods would pay in memory
    groups = [hierarchy / volumes.name for hierarchy in hierarchies()]
    line = [
        *("unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc"),
        *("--kill-child", TOOLS / "bin" / "tini", "--"),
        *(sys.executable, "-m", "tests.kubernetes.node", volumes, image, *arguments),
    ]
    path = f"{TOOLS / 'bin'}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    try:
        for group in groups:
            make_group(group)
        with subprocess.Popen(
            line, stdin=subprocess.DEVNULL, env=os.environ | {"PATH": path}
        ) as node:
            while node.poll() is None and not select.select([sys.stdin], [], [], 0.2)[0]:
                pass
            node.kill()
        return node.returncode if node.returncode >= 0 else 130
    finally:
        remove_groups(groups)
        shutil.rmtree(volumes)


def hierarchies():
    mounts = (line.split() for line in Path("/proc/mounts").read_text().splitlines())
    places = [Path(place) for _, place, kind, *_ in mounts if kind in ("cgroup", "cgroup2")]
    return {place for place in places if place.is_relative_to(CGROUPS)}


def make_group(group):
    group.mkdir()
    for name in ("cpuset.cpus", "cpuset.mems"):  # version 1 admits no process until both are set
        if (group / name).exists() and (group.parent / name).exists():
            (group / name).write_text((group.parent / name).read_text())


def remove_groups(groups):
    deadline = time.monotonic() + 60
    while left := [group for group in groups if group.exists()]:
        if time.monotonic() > deadline:
            sys.exit(f"error: cannot remove {left[0]}")
        for group in left:
            for folder, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):  # its processes are still ending
                    Path(folder).rmdir()
        time.sleep(0.1)


if __name__ == "__main__":
    sys.exit(keep(*sys.argv[2:]) if sys.argv[1:2] == ["--keep"] else main())
