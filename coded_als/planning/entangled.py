"""Plans the paper's entangled code: chooses among the partitions of D."""

import math
from dataclasses import replace

from coded_als.codes.entangled import EntangledCode
from coded_als.planning.costs import ALGEBRA_RATE, SCIPY_RATE
from coded_als.planning.estimate import Estimate, describe_code, master_seconds, unless_kept
from coded_als.planning.inputs import ClusterSpec, Workload, bytes_of
from coded_als.planning.partitions import Candidate, feasible_codes, h_star
from coded_als.schema.base import Precision
from coded_als.schema.plans import Partition, Plan

# Past this many workers the partitions number thousands, and each needs its own eigenproblems.
_MOST_WORKERS_TO_LIST = 128
_MOST_SAMPLED = 24


def allowed(workload: Workload, cluster: ClusterSpec, precision: Precision) -> list[Candidate]:
    """Return the partitions that the options allow, fastest first. They may not fit or decode."""
    options = workload.options
    codes = feasible_codes(cluster.workers - workload.stragglers(cluster.workers))
    if options.h:
        codes = [code for code in codes if code.p == code.r == options.h]
    elif options.solver == "paper":
        codes = [code for code in codes if code.p == code.r]
    candidates = [_candidate(code, precision, workload, cluster) for code in codes]
    return sorted(candidates, key=lambda candidate: candidate.job_seconds)


def choose(workload: Workload, cluster: ClusterSpec) -> Candidate | None:
    """Return the fastest partition that fits and decodes well, in any precision allowed."""
    found = (_fastest(workload, cluster, precision) for precision in workload.precisions)
    return min(filter(None, found), key=lambda candidate: candidate.job_seconds, default=None)


def _fastest(workload: Workload, cluster: ClusterSpec, precision: Precision) -> Candidate | None:
    # With h fixed and no wider precision left, take the partition even if it may decode badly.
    # Each round still checks the accuracy of its own decoding.
    is_forced = workload.options.h and precision == workload.precisions[-1]
    # Once a code decodes badly, skip those with about its threshold or more: they do no better.
    hopeless = cluster.workers + 1
    for candidate in allowed(workload, cluster, precision):
        if candidate.fits and candidate.code.threshold < hopeless:
            if is_forced or candidate.decodes_well:
                return candidate
            hopeless = min(candidate.code.threshold, round(0.99 * candidate.code.threshold) + 1)
    return None


def estimate(chosen: Candidate) -> Estimate:
    """Return the plan that uses this partition, with its times."""
    code, workers, options = chosen.code, chosen.cluster.workers, chosen.workload.options
    why = f"h={options.h} was asked for"
    if not options.h:
        speeds = "measured" if chosen.cluster.speeds.measured else "assumed"
        kind = "square partition" if options.solver == "paper" else "partition"
        why = f"by {speeds} speeds the fastest {kind} that decodes well"
        unbounded = choose(
            replace(chosen.workload, master_memory=math.inf),
            replace(chosen.cluster, memory=None, beside_master=None),
        )
        if unbounded and unbounded.job_seconds < chosen.job_seconds:
            why += " and fits in memory, which a faster one does not"
    if chosen.built_by == "workers":
        why += "; the workers build their shares from streamed rows, and D is never formed"
    plan = Plan(
        scheme="coded",
        code="entangled",
        workers=workers,
        threshold=code.threshold,
        stragglers=chosen.stragglers,
        p=code.p,
        r=code.r,
        redundancy=workers / (code.p * code.r),
        precision=chosen.precision,
        shares_built_by=chosen.built_by,
        memory_bytes=chosen.memory_bytes,
        master_bytes=int(chosen.master_bytes),
        reason=describe_code(f"in {code.p}×{code.r} blocks", code.threshold, workers) + f": {why}",
    )
    workload, cluster = chosen.workload, chosen.cluster
    on_master = (chosen.round_seconds - chosen.compute_seconds) * workload.master_slowdown
    rounds = workload.expected_rounds * (chosen.compute_seconds + on_master)
    # Workers hold no R, so the last product, RB, falls to the master.
    last = workload.entries * options.rank * bytes_of(chosen.precision)
    last_seconds = (
        last / (ALGEBRA_RATE if workload.is_dense else SCIPY_RATE) * workload.master_slowdown
    )
    running = rounds + last_seconds + master_seconds(workload, cluster, chosen.precision)
    loading = unless_kept(
        chosen.setup_seconds * workload.master_slowdown, "gram", workload, cluster
    )
    return Estimate(plan, loading, running)


def alternatives(workload: Workload, cluster: ClusterSpec, plan: Plan) -> list[Partition]:
    """Return the partitions of D that could outrun the plan's stragglers, fastest first."""
    answers = cluster.workers - plan.stragglers
    codes = feasible_codes(answers)
    if cluster.workers > _MOST_WORKERS_TO_LIST:
        sizes = range(h_star(answers), 0, -max(1, 2 * h_star(answers) // _MOST_SAMPLED))
        sample = {(p, r) for r in sizes for p in (r, (answers + 1) // r - 1)} | {(plan.p, plan.r)}
        codes = [code for code in codes if (code.p, code.r) in sample]
    chosen = EntangledCode(plan.p, 1, plan.r) if plan.code == "entangled" else None
    candidates = (_candidate(code, plan.precision, workload, cluster) for code in codes)
    described = (candidate.describe(chosen=candidate.code == chosen) for candidate in candidates)
    return sorted(described, key=lambda partition: partition.job_seconds)


def _candidate(
    code: EntangledCode, precision: Precision, workload: Workload, cluster: ClusterSpec
) -> Candidate:
    """Return the candidate whose shares are built where they fit, and then where it is faster."""
    ways = [Candidate(code, precision, workload, cluster)]
    if workload.is_dense and workload.solver != "paper":
        ways.append(Candidate(code, precision, workload, cluster, "workers"))
    return min(
        ways, key=lambda way: (not way.fits, way.job_seconds if way.fits else way.master_bytes)
    )
