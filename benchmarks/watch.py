"""Watches a master's memory and probes its health while a benchmark works it."""

import threading
import time
from contextlib import suppress
from typing import Self

import httpx
import psutil

from benchmarks.harness import process_of
from coded_als.loopback.cluster import Cluster


class Watch:
    def __init__(self, cluster: Cluster) -> None:
        self.resident = self.anonymous = 0  # peaks, in bytes
        self.slowest_probe = 0.0
        self._cluster = cluster
        self._done = threading.Event()
        self._threads = [threading.Thread(target=run) for run in (self._memory, self._probe)]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        for thread in self._threads:
            thread.join()

    def _memory(self) -> None:
        master = process_of(self._cluster.master)
        while not self._done.wait(0.05):
            with suppress(psutil.NoSuchProcess):
                # A file is read in a process of its own, which counts as the master's.
                both = [p.memory_info() for p in [master, *master.children(recursive=True)]]
                resident = sum(each.rss for each in both)
                self.resident = max(self.resident, resident)
                # Mapped files count as resident, though the kernel can drop them at any time.
                mapped = sum(getattr(each, "shared", 0) for each in both)
                self.anonymous = max(self.anonymous, resident - mapped)

    def _probe(self) -> None:
        with httpx.Client(base_url=self._cluster.url, trust_env=False, timeout=60) as http:
            while not self._done.wait(0.2):
                started = time.perf_counter()
                try:
                    http.get("/healthz").raise_for_status()
                except httpx.HTTPError:
                    started = -float("inf")
                self.slowest_probe = max(self.slowest_probe, time.perf_counter() - started)
