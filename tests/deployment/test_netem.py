"""Runs the shaping script on Debian's kernel under QEMU, for hosts whose own has no netem.

The guest has no network device of the host's: it pings between namespaces of its own, and then runs
`guest`, for which it sees the host's files read-only.
"""

import json
import re
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ROOT

pytestmark = [pytest.mark.qemu, pytest.mark.timeout(900)]

TOOLS = ["qemu-system-x86_64", "busybox", "tc", "ip", "cpio", "apt-get", "dpkg-deb"]
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/local/bin:/bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
depmod; modprobe -a veth bridge virtio_pci 9pnet_virtio 9p
ip=/usr/local/bin/ip
$ip netns add far
$ip link add near type veth peer name far netns far
$ip address add 192.0.2.1/24 dev near; $ip link set near up
$ip -n far address add 192.0.2.2/24 dev far; $ip -n far link set far up
ping -c 2 192.0.2.2 > /dev/null
try() { # label, ping options, variables
    echo "CASE $1"; options=$2; shift 2
    env "$@" bash /coded-als-netem && ping $options 192.0.2.2
    /usr/local/bin/tc qdisc del dev near root 2> /dev/null
}
try absent "-c 1" NETEM_DELAY=100ms
modprobe sch_netem
try none "-c 10 -i 0.1" NETEM_DELAY=
try delay "-c 20 -i 0.1" NETEM_DELAY=100ms NETEM_JITTER=0ms
try jitter "-c 150 -i 0.03" NETEM_DELAY=200ms NETEM_JITTER=20ms
try loss "-c 400 -i 0.01 -W 1" NETEM_LOSS=30%
try rate "-c 5 -i 0.3 -s 1208" NETEM_RATE=100kbit
$ip link delete near
mount -t 9p -o ro,cache=loose,msize=512000 host /host
for kind in proc sys dev; do mount --bind /$kind /host/$kind; done
mount -t tmpfs tmpfs /host/run
echo CASE guest
# Only this makes the host's files the root of every mount namespace that `ip` creates.
exec switch_root /host /bin/sh -c 'cd "$0"; export PATH=/usr/sbin:/usr/bin TMPDIR=/run
    OPENBLAS_NUM_THREADS=1 "$1" -m tests.deployment.guest' CHECKOUT PYTHON
"""


def shell(line, cwd):
    done = subprocess.run(line, shell=True, cwd=cwd, capture_output=True, text=True, timeout=850)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def cases(tmp_path_factory, lacking):
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        lacking(f"{', '.join(missing)} must be installed; see docs/deployment.md")
    folder = tmp_path_factory.mktemp("guest")
    package = re.search(r"Depends: (\S+)", shell("apt-cache depends linux-image-amd64", folder))[1]
    shell(f"apt-get download {package} && dpkg-deb --extract *.deb kernel", folder)

    root = folder / "root"

    def add(source, target):
        (root / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, root / target)

    add(shutil.which("busybox"), "bin/busybox")
    # Busybox's shell prefers its own applets to the PATH, so the script gets another one.
    for tool in ("tc", "ip", "bash"):
        add(shutil.which(tool), f"usr/local/bin/{tool}")
        for library in re.findall(r"/\S+", shell(f"ldd {shutil.which(tool)}", folder)):
            add(library, library[1:])
    for table in Path("/usr/lib").glob("**/tc/normal.dist"):
        add(table, table.relative_to("/"))
    [modules] = (folder / "kernel").glob("**/lib/modules/*")
    for part in ("net", "fs/9p", "fs/netfs", "fs/fscache", "drivers/virtio"):
        shutil.copytree(modules / "kernel" / part, root / "lib/modules" / modules.name / part)
    add(next(modules.rglob("veth.ko")), f"lib/modules/{modules.name}/veth.ko")
    add(ROOT / "container/coded-als-netem", "coded-als-netem")
    (root / "init").write_text(INIT.replace("CHECKOUT PYTHON", f"'{ROOT}' '{sys.executable}'"))
    shell("mkdir -p host proc sys dev run var/run && chmod +x init", root)
    shell("find . | cpio --quiet -o -H newc > ../initrd", root)

    console = shell(
        "timeout 800 qemu-system-x86_64 -m 3072 -cpu max -smp 2 -nographic -no-reboot "
        "-nic none -initrd initrd "
        "-virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap "
        "-kernel kernel/boot/vmlinuz-* -append 'console=ttyS0 quiet panic=-1' < /dev/null",
        folder,
    )
    return dict(case.split(maxsplit=1) for case in console.split("CASE ")[1:])


def round_trips(output):
    return [float(ms) for ms in re.findall(r"time=([\d.]+) ms", output)]


@pytest.mark.parametrize(("case", "expected"), [("delay", 100), ("jitter", 200), ("rate", 100)])
def test_the_delay_is_within_a_tenth_of_the_setting(cases, case, expected):
    added = statistics.median(round_trips(cases[case])) - min(round_trips(cases["none"]))
    print(f"{case}: {added:.1f} ms for {expected}")
    assert added == pytest.approx(expected, rel=0.1)


def test_jitter_and_loss_take_effect(cases):
    assert 14 < statistics.stdev(round_trips(cases["jitter"])) < 26
    assert 0.2 < 1 - len(round_trips(cases["loss"])) / 400 < 0.4


def test_a_kernel_without_netem_is_refused(cases):
    assert "kernel has no netem" in cases["absent"]
    assert "CODED_ALS_SLOW_SECONDS" in cases["absent"]
    assert not round_trips(cases["absent"])


def test_a_coded_job_outruns_two_delayed_workers_of_seven(cases):
    assert "job" in cases, cases["guest"]
    assert cases["guest"].count("delay 200ms") == 2
    jobs = json.loads(cases["job"])
    delayed, absent = jobs["delayed"], jobs["absent"]
    print(f"two workers delayed / absent: {delayed['seconds'] / absent['seconds']:.2f}", jobs)
    assert max(delayed["error"], absent["error"]) < 1e-9
    assert delayed["plans"] == [[7, 5]]
    assert delayed["used late"] < 0.02  # where they have two sevenths without the delay
