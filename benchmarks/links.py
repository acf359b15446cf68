"""A cluster whose workers each have a network namespace, behind links that delay or lose packets.

It needs root on Linux. The namespaces have no name and no way out, and end with this process.
"""

import ctypes
import itertools
import os
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from coded_als.loopback.cluster import Cluster, Service

_CLONE_NEWNET = 0x40000000
_LIBC = ctypes.CDLL(None, use_errno=True)
_NETWORKS = itertools.count(1)


@dataclass(frozen=True)
class Link:
    """What happens to one worker's packets."""

    delay: float = 0  # milliseconds, for what leaves the worker, as under NETEM_DELAY
    jitter: float = 0
    loss: int = 0  # percent, in each direction


@contextmanager
def namespace(existing: int | None = None) -> Iterator[None]:
    """Put this thread, and what it starts, in a new network namespace, or in that of a file."""
    with Path("/proc/thread-self/ns/net").open("rb") as before:
        if _LIBC.setns(existing, _CLONE_NEWNET) if existing else _LIBC.unshare(_CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "network namespaces need root on Linux")
        try:
            _run("ip link set lo up")
            yield
        finally:
            _LIBC.setns(before.fileno(), _CLONE_NEWNET)


def _run(*lines: str) -> None:
    for line in lines:
        subprocess.run(line.split(), check=True, timeout=30)


def has_netem() -> bool:
    with namespace():
        line = ["tc", "qdisc", "add", "dev", "lo", "root", "netem"]
        return subprocess.run(line, capture_output=True, timeout=30).returncode == 0


class _Remote(Service):
    """A worker in a namespace of its own."""

    def __init__(self, host: str, scratch: Path, group: int) -> None:
        with namespace():
            super().__init__("worker_service", 8001, scratch, group)
            self.stop()  # closes its socket on loopback
            self._listener = socket.create_server(("", 8001))
            self.namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.host, self.address = host, f"{host}:8001"
        self.log = scratch / f"{host}.log"

    def start(self) -> None:
        with namespace(self.namespace):
            super().start()


class LinkedCluster(Cluster):
    """Start it inside `namespace()`, which then is the master's. It has a worker for each link."""

    def __init__(self, links: Sequence[Link], congestion: str | None = None) -> None:
        super().__init__(len(links))
        self._route = f"congctl {congestion}" if congestion else ""
        self._links, self._network, self._stack = links, next(_NETWORKS), ExitStack()
        self._lan, self._has_netem = f"lan{self._network}", has_netem()

    def __exit__(self, *_: object) -> None:
        with self._stack:
            super().__exit__()

    def round_trip(self) -> float:
        """Return the mean seconds that a handshake with a worker takes."""
        started = time.perf_counter()
        for worker in self.workers * 5:
            socket.create_connection((worker.address.partition(":")[0], 8001), 10).close()
        return (time.perf_counter() - started) / (5 * len(self.workers))

    def add_service(self, module: str, port: int) -> Service:
        if module == "master_service":
            _run(f"ip link add {self._lan} address {_mac(254)} type bridge")
            self._configure(self._lan, 254)
            return super().add_service(module, port)
        number = len(self._services)
        worker = _Remote(f"10.9.{self._network}.{number}", self._scratch, self._reaper.pid)
        self._stack.callback(os.close, worker.namespace)
        self._services.append(worker)
        self._connect(worker, number, self._links[number - 1])
        return worker

    def _configure(self, device: str, number: int) -> None:
        """Give a device its address. It sends packets one by one, so that each can be lost."""
        net = f"10.9.{self._network}"
        _run(
            f"ip link set {device} gso_max_segs 1 up",
            f"ip address add {net}.{number}/32 dev {device}",
            f"ip route add {net}.0/24 dev {device} {self._route}",
        )
        for other in {*range(1, len(self._links) + 1), 254} - {number}:
            _run(f"ip neighbour add {net}.{other} lladdr {_mac(other)} dev {device}")

    def _connect(self, worker: _Remote, number: int, link: Link) -> None:
        port, place = f"{self._lan}-{number}", f"/proc/{os.getpid()}/fd/{worker.namespace}"
        _run(f"ip link add {port} up type veth peer eth0 address {_mac(number)} netns {place}")
        with namespace(worker.namespace):
            self._configure("eth0", number)
            if self._has_netem:
                _netem("eth0", link)
            elif link.loss:
                _drop("eth0", link.loss)
        if self._has_netem:
            _netem(port, Link(loss=link.loss))
        elif link.loss:
            _drop(port, link.loss)
        if link.delay and not self._has_netem:
            port = self._through_wirefilter(port, link)
        _run(f"ip link set {port} master {self._lan}")

    def _through_wirefilter(self, port: str, link: Link) -> str:
        """Lead a port's packets through a process that delays them, and return the far end."""
        near, far, hub = f"{port}a", f"{port}b", self._scratch / port
        _run(*(f"ip tuntap add {tap} mode tap" for tap in (near, far)))
        _run(f"ip link add {port}c up type bridge", f"ip link set {port} master {port}c")
        _run(f"ip link set {near} master {port}c txqueuelen 10000 up")
        _run(f"ip link set {far} txqueuelen 10000 up")
        self._keep_running(f"vde_switch --hub --tap {near} --sock {hub}")
        deadline = time.monotonic() + 10
        while not (hub / "ctl").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        self._keep_running(f"wirefilter -v {hub}:tap://{far} -d LR{link.delay}+{link.jitter}")
        return far

    def _keep_running(self, line: str) -> None:
        """Start a program that ends with the cluster. Both of these need an open standard input."""
        pipes = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.STDOUT,
        }
        process = subprocess.Popen(line.split(), process_group=self._reaper.pid, **pipes)  # type: ignore[call-overload]
        self._stack.enter_context(process)


def _mac(number: int) -> str:
    return f"02:00:00:00:00:{number:02x}"


def _netem(device: str, link: Link) -> None:
    shape = f"delay {link.delay}ms {link.jitter}ms loss {link.loss}%"
    _run(f"tc qdisc add dev {device} root netem limit 1000000 {shape}")


def _drop(device: str, percent: int) -> None:
    """Lose packets as they arrive. A sender would be told of those that it dropped itself."""
    hook = f'type filter hook ingress device "{device}" priority 0 ;'
    _run(
        "nft add table netdev loss",
        f"nft add chain netdev loss {device} {{ {hook} }}",
        f"nft add rule netdev loss {device} numgen random mod 100 < {percent} drop",
    )
