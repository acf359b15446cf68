"""Job time against the stragglers' delay, under each scheme, at W = 7."""

import statistics
from collections.abc import Iterator

from benchmarks.harness import Figure, Setup, ratio
from benchmarks.plots import plot
from benchmarks.stragglers import SCHEMES, race


def measure(setup: Setup) -> Iterator[Figure]:
    delays = [0, 0.05, 0.1, 0.2, 0.4]
    results = [race(setup, delay) for delay in delays]
    panel = {
        "title": "50 iterations on 7 workers; one answer in ten is late",
        "xlabel": "delay (s)",
        "ylabel": "job time (s)",
    }
    with plot("time-against-delay", panel) as [axes]:
        for column, label in enumerate(SCHEMES):
            axes.plot(delays, [statistics.median(r[column]) for r in results], "o-", label=label)
        axes.set_ylim(0)
    for delay, (coded, replicated, waiting) in zip(delays, results, strict=True):
        yield ratio(f"coded / replicated, late by {delay:g} s", coded, replicated)
        yield ratio(f"coded / waiting for all, late by {delay:g} s", coded, waiting)
