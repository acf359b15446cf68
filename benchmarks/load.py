"""Puts a service under load with wrk, and confines processes to parts of the machine."""

import json
import subprocess
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

# Requests are made up front, so that wrk spends nothing on them. A body's ID becomes a new id.
_SCRIPT = """
local bodies, requests, n = {}, {}, 0
local headers = {["Content-Type"] = "application/json"}
function init(args)
  for line in io.lines(args[1]) do
    table.insert(bodies, line)
    table.insert(requests, wrk.format("POST", nil, headers, line))
  end
  if #requests == 0 then requests = {wrk.format("GET")} end
  run, has_ids = args[2], #bodies > 0 and bodies[1]:find("ID")
end
function request()
  n = n + 1
  if not has_ids then return requests[n % #requests + 1] end
  return wrk.format("POST", nil, headers, (bodies[n % #bodies + 1]:gsub("ID", run .. n)))
end
function done(summary, latency)
  local e = summary.errors
  print(summary.requests / summary.duration * 1e6, latency:percentile(99) / 1e6,
        e.connect + e.read + e.write + e.status + e.timeout)
end
"""
_CGROUPS = Path("/sys/fs/cgroup")
_PERIOD = 20_000  # microseconds


class Load(NamedTuple):
    """What wrk measured."""

    rate: float  # requests a second
    p99: float  # seconds


def wrk(
    url: str,
    bodies: Sequence[Any] = (),
    clients: int = 16,
    seconds: int = 2,
    core: int | None = None,
) -> Load:
    """Post these bodies in turn, or else get the URL. Every request must succeed."""
    with tempfile.TemporaryDirectory() as name:
        script, lines = Path(name, "script.lua"), Path(name, "bodies")
        script.write_text(_SCRIPT)
        lines.write_text("".join(json.dumps(body) + "\n" for body in bodies))
        line = ["wrk", "-t1", f"-c{clients}", f"-d{seconds}s", "-s", str(script), url]
        line = line if core is None else ["taskset", "--cpu-list", str(core), *line]
        output = subprocess.check_output(
            [*line, "--", str(lines), uuid.uuid4().hex], text=True, timeout=seconds + 60
        )
    rate, p99, errors = map(float, output.splitlines()[-1].split())
    if errors:
        raise RuntimeError(f"{errors:.0f} requests to {url} failed")
    return Load(rate, p99)


@contextmanager
def on_core(processes: Sequence[psutil.Process], core: int) -> Iterator[None]:
    """Give these processes, and what they start, one core between them."""

    def allow(cores: list[int]) -> None:
        for thread in (thread for process in processes for thread in process.threads()):
            with suppress(psutil.NoSuchProcess):
                psutil.Process(thread.id).cpu_affinity(cores)

    allow([core])
    try:
        yield
    finally:
        allow([])


@contextmanager
def under_quota(process: psutil.Process, cores: float) -> Iterator[Callable[[float], None]]:
    """Put a process into a control group of its own with a CPU quota. This takes root, on Linux.

    It yields a function that changes the quota.
    """
    is_first_version = (_CGROUPS / "cpu").is_dir()
    parent = _CGROUPS / "cpu" if is_first_version else _CGROUPS
    group = parent / f"coded-als-{process.pid}"

    def allow(cores: float) -> None:
        quota = round(cores * _PERIOD)
        first = {"cpu.cfs_period_us": _PERIOD, "cpu.cfs_quota_us": quota}
        for file, text in (
            first.items() if is_first_version else [("cpu.max", f"{quota} {_PERIOD}")]
        ):
            (group / file).write_text(str(text))

    group.mkdir()
    try:
        allow(cores)
        (group / "cgroup.procs").write_text(str(process.pid))
        yield allow
    finally:
        for member in (group / "cgroup.procs").read_text().split():  # with any child of its own
            with suppress(ProcessLookupError):
                (parent / "cgroup.procs").write_text(member)
        group.rmdir()
