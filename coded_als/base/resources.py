"""Finds and limits the cores and memory that this process uses. It does not import NumPy."""

import ctypes
import functools
import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from pydantic import ByteSize, TypeAdapter, ValidationError

from coded_als.base.errors import CodedALSError

_CGROUP, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# cgroup v2 has the first of these files, and v1 the other two.
_QUOTA_FILES = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
_MEMORY_FILES = "memory.max", "memory.high", "memory.limit_in_bytes"
_MASTER_OWN_BYTES = 240 << 20  # its interpreter and libraries, requests, and freed memory
_WORKER_OWN_BYTES = 280 << 20  # as for the master, plus Numba while it compiles
_TINY_ROOM, _SMALL_ROOM = 256 << 20, 4 << 30
_NO_LIMIT = 1 << 60  # cgroup v1 writes a number above this where there is no limit
_ENOUGH_OPEN_FILES = 65_536, 10_240  # macOS may refuse the first


class ControlGroup(NamedTuple):
    """The limits that a container, systemd or Slurm sets on a group of processes."""

    id: str
    cores: float
    memory: float


def control_groups() -> list[ControlGroup]:
    """Return the groups that limit this process: its own, and any that its own is part of."""
    groups = []
    for name, quota_files, memory_files in _limit_files(_CGROUP, _MEMBERSHIP):
        quota = _numbers(quota_files)
        memory = [limit for file in memory_files for limit in _numbers([file])]
        if quota or memory:
            cores = quota[0] / quota[1] if quota else math.inf
            groups.append(ControlGroup(name, cores, min(memory, default=math.inf)))
    return groups


def cpu_allowance() -> float:
    """Return the cores that this process may keep busy. A quota can be a fraction."""
    return min([machine_cores(), *(group.cores for group in control_groups())])


def usable_cores() -> int:
    """Return how many threads to run. OpenBLAS would ignore a container's CPU quota."""
    return max(1, math.floor(cpu_allowance()))


def machine_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine_id() -> str:
    """Return a name that all processes and containers on this machine share, until it reboots."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return os.uname().nodename[:64]


def usable_memory() -> int:
    """Return the machine's memory in bytes, capped by any limit on this process."""
    return int(min([psutil.virtual_memory().total, *(group.memory for group in control_groups())]))


def master_memory_budget() -> int:
    """Return CODED_ALS_MEMORY_BUDGET, or else what a master on this machine takes by default."""
    if given := os.environ.get("CODED_ALS_MEMORY_BUDGET"):
        try:
            return int(TypeAdapter(ByteSize).validate_python(given))
        except ValidationError:
            raise CodedALSError(f"CODED_ALS_MEMORY_BUDGET is {given!r}, not a size") from None
    return int(0.8 * usable_memory())  # the rest is for the interpreter and requests


def master_room(budget: int) -> int:
    """Return how much of its budget a master can really give to work and caches."""
    limit = usable_memory()
    return min(budget, max(limit - _MASTER_OWN_BYTES, limit // 4))


def worker_memory_budget() -> int:
    """Return a worker's default budget. The rest is for its own needs and for answers."""
    return int(min(0.6 * usable_memory(), 0.75 * worker_room(_NO_LIMIT)))


def worker_room(budget: int) -> int:
    """Return how much of its budget a worker can really give to shares."""
    limit = usable_memory()
    return min(budget, max(limit - _WORKER_OWN_BYTES, limit // 16))


def allow_many_open_files() -> None:
    """Raise the soft limit on open files, which starts at 256 on macOS and often at 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for enough in _ENOUGH_OPEN_FILES:
        wanted = enough if hard == resource.RLIM_INFINITY else min(enough, hard)
        with suppress(OSError, ValueError):
            if 0 <= soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return


def cap_threads(threads: int) -> None:
    """Size the numeric libraries' thread pools. They read this once, as they load."""
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(threads)
    os.environ["VECLIB_MAXIMUM_THREADS"] = os.environ["POLARS_MAX_THREADS"] = str(threads)
    let_idle_threads_sleep()


def let_idle_threads_sleep() -> None:
    """Keep OpenBLAS from spinning on cores that others wait for. Call it before NumPy loads."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # it spins for 2^n cycles


def threads_allowed() -> int:
    """Return the number of threads that the environment asks for, or else the usable cores."""
    asked = (os.environ.get(name, "") for name in ("CODED_ALS_THREADS", "OMP_NUM_THREADS"))
    counts = (int(each) for each in asked if each.isdecimal())
    return next(filter(None, counts), 0) or usable_cores()


def keep_freed_memory(room: int = 0) -> None:
    """Make glibc keep freed buffers, so that each round need not fault its pages in anew."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold, most_heaps = -1, -3, -8  # their numbers in malloc.h
        # Buffers of up to 16 MiB come from the heap, which keeps 64 MiB free, or up to 256 in
        # a large room. In a tiny one, that could be what runs over the limit.
        kept = 4 << 20 if 0 < room < _TINY_ROOM else min(max(64 << 20, room // 64), 256 << 20)
        mallopt(trim_threshold, kept)
        mallopt(mmap_threshold, min(16 << 20, kept // 4))
        if 0 < room < _SMALL_ROOM:  # or each of many threads would keep as much in its own heap
            mallopt(most_heaps, 1)


def return_freed_memory() -> None:
    """Give the system back what glibc has kept, since Python's objects could not reuse it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@functools.cache  # every health probe reads the limits, and the search costs more than the reading
def _limit_files(root: Path, membership: Path) -> list[tuple[str, list[Path], list[Path]]]:
    """Return each group's id, the files that hold its CPU quota, and those of its memory limit."""
    found = []
    for folder in _group_folders(root, membership):
        quota, memory = (
            [folder / name for name in names if os.access(folder / name, os.R_OK)]
            for names in (_QUOTA_FILES, _MEMORY_FILES)
        )
        if quota or memory:
            # The inode tells groups apart, even where each container sees its own as the root.
            found.append((str(folder.stat().st_ino), quota, memory))
    return found


def _group_folders(root: Path, membership: Path) -> Iterator[Path]:
    """Yield the folders of this process's control groups, and those above them."""
    try:
        lines = membership.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        own = Path(path.lstrip("/"))
        # cgroup v2 has one tree, without a name, and v1 has a tree for each controller.
        for tree in {"", "cpu", "memory"}.intersection(controllers.split(",")):
            yield from (root / tree / each for each in (own, *own.parents))


def _numbers(files: list[Path]) -> list[int]:
    """Return the numbers in a group's files, or none if a file is absent or sets no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_bytes().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(0 < number < _NO_LIMIT for number in numbers) else []
