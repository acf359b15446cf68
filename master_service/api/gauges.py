"""Metrics that are read off the master's state when Prometheus asks."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from master_service.api.state import MasterState


class StateCollector(Collector):
    """Reports the queue's depth, the live workers and their answers to Prometheus."""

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
