"""Metrics that are read off the master's state when Prometheus asks."""

import shutil
from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from common.serving.live import model_ages
from master_service.api.state import MasterState


class StateCollector(Collector):
    """Reports the queue, memory, disk, the named models, and the workers and their answers."""

    def __init__(self, master: MasterState) -> None:
        self._master = master

    def collect(self) -> Iterator[Metric]:
        pool, queue = self._master.pool, self._master.queue
        yield GaugeMetricFamily(
            "coded_als_queue_depth", "Jobs queued or running.", len(queue.store.unfinished())
        )
        yield GaugeMetricFamily(
            "coded_als_workers_alive", "Workers that answer probes.", len(pool.alive())
        )
        memory, folder = self._master.memory, self._master.folder
        uses = {"work": memory.held, "cache": memory.cached, "room": memory.room}
        yield _gauge("coded_als_memory_bytes", "The master's account of its memory.", "kind", uses)
        usage = folder.usage() | {"free": shutil.disk_usage(folder.root).free}
        where = "In the data folder, and free on its disk."
        yield _gauge("coded_als_disk_bytes", where, "kind", usage)
        yield from self._metrics_by_name()
        # Kept on the workers' own records, so that a series ends when its worker does.
        answers = CounterMetricFamily(
            "coded_als_answers",
            "Requests of rounds, by what became of them.",
            labels=["worker", "outcome"],
        )
        for worker in pool.workers:
            for outcome, count in worker.answers:
                answers.add_metric([worker.address, outcome], count)
        yield answers

    def _metrics_by_name(self) -> Iterator[Metric]:
        folder = self._master.folder
        yield model_ages(folder.served.named())
        succeeded = GaugeMetricFamily(
            "coded_als_last_success_timestamp_seconds",
            "When a job last trained a model under this name, whether or not it is served.",
            labels=["name"],
        )
        for name, version in folder.served.named().items():
            if name in folder.models.names:
                clause = (
                    "WHERE json_extract(document, '$.trained_as') = ? ORDER BY number DESC LIMIT 1"
                )
                times = [m.created.timestamp() for m in folder.models.records.select(clause, name)]
                succeeded.add_metric([name], max([version.created, *times]))
        yield succeeded
        what, backlogs = (
            "Events that the next refresh will take in.",
            self._master.intake.backlogs(),
        )
        yield _gauge("coded_als_event_backlog", what, "name", backlogs)


def _gauge(name: str, description: str, label: str, values: Mapping[str, float]) -> Metric:
    gauge = GaugeMetricFamily(name, description, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge
