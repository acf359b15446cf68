"""Job time against the stragglers' delay, with coding and without, at W = 7."""

import statistics
from collections.abc import Iterator

from benchmarks.harness import Figure, Setup, ratio
from benchmarks.plots import plot
from benchmarks.stragglers import race


def measure(setup: Setup) -> Iterator[Figure]:
    delays = [0, 0.05, 0.1, 0.2, 0.4]
    results = [race(setup, delay) for delay in delays]
    panel = {
        "title": "50 iterations on 7 workers; one answer in ten is late",
        "xlabel": "delay (s)",
        "ylabel": "job time (s)",
    }
    with plot("time-against-delay", panel) as [axes]:
        for column, label in enumerate(["coded, s = 2", "uncoded"]):
            axes.plot(delays, [statistics.median(r[column]) for r in results], "o-", label=label)
        axes.set_ylim(0)
    for delay, (coded, uncoded) in zip(delays, results, strict=True):
        yield ratio(f"uncoded / coded, late by {delay:g} s", uncoded, coded)
