"""Finds and limits the cores and memory that this process uses. It does not import NumPy."""

import ctypes
import math
import os
import socket
from pathlib import Path

import psutil
from pydantic import ByteSize, TypeAdapter, ValidationError

from coded_als.internal.errors import CodedALSError

_CGROUP = Path("/sys/fs/cgroup")
_MASTER_OWN_BYTES = 240 << 20  # its interpreter and libraries, requests, and freed memory


def cpu_allowance() -> float:
    """Return the cores that this process may keep busy. A container's quota can be a fraction."""
    quota = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return min(machine_cores(), quota[0] / quota[1] if quota else math.inf)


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
        return socket.gethostname()[:64]


def usable_memory() -> int:
    """Return the machine's memory in bytes, capped by the container's limit."""
    limit = _numbers("memory.max") or _numbers("memory/memory.limit_in_bytes")
    return min([int(psutil.virtual_memory().total), *limit])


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


def cap_threads(threads: int) -> None:
    """Size the numeric libraries' thread pools. They read this once, as they load."""
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(threads)
    os.environ["VECLIB_MAXIMUM_THREADS"] = os.environ["POLARS_MAX_THREADS"] = str(threads)
    # Idle OpenBLAS threads spin for 2^n cycles, on cores that other processes are waiting for.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")


def threads_allowed() -> int:
    """Return the number of threads that `cap_threads` set, or else the usable cores."""
    return int(os.environ.get("OMP_NUM_THREADS") or usable_cores())


def keep_freed_memory() -> None:
    """Make glibc keep freed buffers, so that each round need not fault its pages in anew."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        # Buffers of up to 16 MiB come from the heap, which keeps up to 64 MiB free.
        trim_threshold, mmap_threshold = -1, -3  # the parameters' numbers in malloc.h
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 16 << 20)


def _numbers(*files: str) -> list[int]:
    """Return the numbers in these cgroup files, or none if a file is absent or sets no limit."""
    try:
        numbers = [int(word) for file in files for word in (_CGROUP / file).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []
