"""A SIMULATION: the planner's model out to 1,000 workers. No worker runs."""

from collections.abc import Iterator

from benchmarks.harness import Figure, Setup, print_table
from benchmarks.plots import plot
from coded_als.api import JobOptions, Partition
from coded_als.codes.entangled import AMPLIFICATION_LIMIT, EntangledCode
from coded_als.planning.entangled import choose
from coded_als.planning.inputs import ClusterSpec, Workload, default_stragglers
from coded_als.planning.partitions import amplification, h_star

_SIZES = [10, 20, 35, 50, 75, 100, 150, 200, 300, 400, 500, 700, 1000]
_OPTIONS = JobOptions(rank=200, solver="als", scheme="coded", tolerance=0)
_WORKLOAD = Workload(160_000, 100_000, 160_000 * 100_000, _OPTIONS)
_LINKS = {"10 Gbit/s": 1.25e9, "100 Gbit/s": 12.5e9}


def measure(_: Setup) -> Iterator[Figure]:
    chosen = {name: [_chosen(size, rate) for size in _SIZES] for name, rate in _LINKS.items()}
    at_h_star = [_amplification_at_h_star(size) for size in _SIZES]
    rows = [
        [size, f"{each.p}×{each.r}", each.threshold]
        + [f"{x:.3g}" for x in (each.compute_seconds, each.transfer_seconds, each.round_seconds)]
        + [f"{each.amplification:.0e}", f"{star:.0e}"]
        for size, each, star in zip(_SIZES, chosen["10 Gbit/s"], at_h_star, strict=True)
    ]
    print("Simulated, not measured. l = 100,000, d = 200, s = W/5, 10 Gbit/s.\n")
    seconds = ["compute (s)", "transfer (s)", "round (s)"]
    print_table(["W", "p×r", "K", *seconds, "amplification", "the same at h*"], rows)

    common = {"xlabel": "workers, of which a fifth straggle", "xscale": "log", "yscale": "log"}
    with plot(
        "simulation",
        {"title": "Simulated round: l = 100,000, d = 200", "ylabel": "seconds", **common},
        {"title": "Simulated decoding from W − s answers", "ylabel": "amplification", **common},
    ) as (time, accuracy):
        slow = chosen["10 Gbit/s"]
        for name, partitions in chosen.items():
            time.plot(_SIZES, [each.round_seconds for each in partitions], label=f"round, {name}")
        time.plot(_SIZES, [each.compute_seconds for each in slow], ":", label="compute")
        time.plot(
            _SIZES, [each.transfer_seconds for each in slow], "--", label="transfer, 10 Gbit/s"
        )
        accuracy.plot(_SIZES, at_h_star, "o-", label="h* (capped at 1e7)")
        accuracy.plot(_SIZES, [each.amplification for each in slow], "o-", label="planner's choice")
        accuracy.axhline(AMPLIFICATION_LIMIT["float64"], color="gray", label="float64's limit")
        accuracy.set_ylim(0.5, 1e10)  # room for the legend

    for name, partitions in chosen.items():
        seconds_at = dict(zip(_SIZES, (each.round_seconds for each in partitions), strict=True))
        best = min(seconds_at, key=seconds_at.__getitem__)
        detail = f"{seconds_at[best]:.2g} s"
        yield Figure(f"simulated: the W with the shortest round, {name}", best, detail=detail)
    limit = AMPLIFICATION_LIMIT["float64"]
    bad = [size for size, star in zip(_SIZES, at_h_star, strict=True) if star > limit]
    yield Figure("simulated: first W where h* decodes badly", min(bad))


def _chosen(workers: int, bandwidth: float) -> Partition:
    candidate = choose(_WORKLOAD, ClusterSpec(workers, bandwidth=bandwidth))
    if candidate is None:
        raise RuntimeError(f"the planner found nothing for {workers} workers")
    return candidate.describe(chosen=True)


def _amplification_at_h_star(workers: int) -> float:
    stragglers = default_stragglers(workers)
    h = h_star(workers - stragglers)
    return amplification(EntangledCode(h, 1, h), workers, stragglers, worst=False)
