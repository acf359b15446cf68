"""Chooses a job's scheme, and how many of the workers it uses, by predicted time."""

from dataclasses import replace

from coded_als.planning import entangled
from coded_als.planning.columns import column_code
from coded_als.planning.estimate import Estimate
from coded_als.planning.inputs import ClusterSpec, Workload
from coded_als.planning.replicated import Replication
from coded_als.schema.plans import Plan

# The seconds below grow with the master's slowdown, so that a slow machine chooses as a fast one.
# A code never waits for a straggler, which predictions leave out. So it is taken if it is predicted
# to be within this factor of the fastest scheme, plus these seconds.
_CLOSE_FACTOR, _CLOSE_SECONDS = 1.25, 0.1
# Workers are left out only if that saves this fraction of the time, and these seconds a round.
_CLEAR_FRACTION, _CLEAR_ROUND_SECONDS = 0.2, 0.008
_LARGE_D = 1 << 30


def must_replicate(workload: Workload) -> bool:
    is_asked = "replicated" in (workload.options.scheme, workload.running_as)
    return is_asked or not workload.objective.is_linear


def must_code(workload: Workload) -> bool:
    return "coded" in (workload.options.scheme, workload.running_as) or must_form_d(workload)


def must_form_d(workload: Workload) -> bool:
    return bool(workload.options.h) or workload.options.solver == "paper"


def may_code_columns(workload: Workload) -> bool:
    return not (workload.is_dense or must_form_d(workload) or must_replicate(workload))


def estimates(workload: Workload, cluster: ClusterSpec) -> list[Estimate]:
    """Return each scheme that the options allow and that fits, from the most preferred."""
    if workload.stragglers(cluster.workers) >= cluster.workers:
        return []
    found: list[Estimate] = []
    last_resorts: list[Estimate] = []
    if may_code_columns(workload) and (columns := column_code(workload, cluster)).fits:
        found.append(columns.estimate())
    # Searching the partitions takes most of the planner's time, so skip it if D is ruled out.
    is_out = must_replicate(workload) or (
        found and not _is_d_affordable(4 * workload.side**2, workload)
    )
    if not is_out and (partition := entangled.choose(workload, cluster)):
        is_affordable = _is_d_affordable(partition.master_bytes - workload.master_bytes, workload)
        (found if is_affordable else last_resorts).append(entangled.estimate(partition))
    if not must_code(workload) and (replication := Replication(workload, cluster)).fits:
        found.append(replication.estimate())
    return [
        replace(each, running_seconds=workload.trainings * each.running_seconds)
        for each in found or last_resorts
    ]


def best_plan(workload: Workload, cluster: ClusterSpec) -> Plan | None:
    """Return the plan for exactly these options, or None if no scheme fits."""
    candidates = estimates(workload, cluster)
    if not candidates:
        return None
    chosen = _preferred(candidates, workload)
    why, left_out = _why(chosen, candidates, workload), []
    fewer = _on_fewer_workers(chosen, workload, cluster)
    if fewer:
        used = fewer.plan.workers
        left_out = [address for address, _ in cluster.budgets[used:]]
        why += (
            f". {cluster.workers - used} of the {cluster.workers} workers are left out as spares: "
            f"with all, it would take {chosen.seconds:.2g} s against {fewer.seconds:.2g} s"
        )
        chosen = fewer
    update = {"reason": chosen.plan.reason + why, "left_out": left_out}
    return chosen.plan.model_copy(update=update | {"predicted_seconds": round(chosen.seconds, 3)})


def _is_d_affordable(d_bytes: float, workload: Workload) -> bool:
    """Return whether D is worth the master's memory. D is dense, and can dwarf sparse data."""
    return workload.is_dense or d_bytes <= max(_LARGE_D, workload.master_bytes)


def _preferred(candidates: list[Estimate], workload: Workload) -> Estimate:
    slack = _CLOSE_SECONDS * workload.master_slowdown
    limit = _CLOSE_FACTOR * min(each.cost for each in candidates) + slack
    close = [each for each in candidates if each.cost <= limit]
    # Both codes outrun stragglers alike, so between them only the slack applies.
    best = min([each for each in close if each.plan.code] or close, key=lambda each: each.cost)
    return next(each for each in close if each.cost <= best.cost + slack)


def _on_fewer_workers(
    chosen: Estimate, workload: Workload, cluster: ClusterSpec
) -> Estimate | None:
    """Return the job's fastest plan on fewer workers, if that is clearly faster than on all."""
    if workload.options.scheme != "auto" or must_form_d(workload):
        return None
    # The job outruns as many stragglers as it would have on all.
    fixed = workload.with_options(stragglers=chosen.plan.stragglers)
    fixed, best, workers = replace(fixed, running_as=chosen.plan.scheme), chosen, cluster.workers
    while (workers := workers * 3 // 4) > chosen.plan.stragglers:
        fewer = [
            each for each in estimates(fixed, cluster.first(workers)) if each.name == chosen.name
        ]
        if not fewer or fewer[0].cost >= best.cost:
            break
        best = fewer[0]
    gain = chosen.cost - best.cost
    round_seconds = _CLEAR_ROUND_SECONDS * workload.master_slowdown
    rounds = (
        workload.expected_rounds
        if workload.objective.is_linear
        else 2 * workload.expected_iterations
    )
    clear = max(_CLEAR_FRACTION * chosen.cost, round_seconds * rounds)
    return best if gain > clear else None


def _why(chosen: Estimate, candidates: list[Estimate], workload: Workload) -> str:
    """Return the end of a plan's reason, which says why its scheme was taken."""
    options = workload.options
    if not workload.objective.is_linear:
        return f": the rows' solves of {options.objective} are not linear, so no code applies"
    if chosen.name == "entangled":  # `entangled.estimate` has given the reason already
        return ""
    if options.scheme != "auto":
        return f": scheme={options.scheme} was asked for"
    if workload.running_as:
        return ": a running job keeps its scheme"
    others = [each for each in candidates if each.plan.scheme != chosen.plan.scheme]
    if not others:
        return (
            "" if chosen.plan.code else ": no coded shares fit the workers' or the master's memory"
        )
    other = min(others, key=lambda each: each.cost)
    return f": predicted {chosen.seconds:.2g} s, and {other.seconds:.2g} s if {other.plan.scheme}"
