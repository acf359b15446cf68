"""Makes a job's plan, or says which nearby job would be possible."""

from collections.abc import Iterator
from dataclasses import replace

from coded_als.base.errors import Conflict, describe_bytes
from coded_als.codes.entangled import EntangledCode
from coded_als.planning import choice, entangled
from coded_als.planning.columns import column_code
from coded_als.planning.inputs import ClusterSpec, Workload
from coded_als.planning.partitions import h_star
from coded_als.planning.replicated import Replication
from coded_als.schema.plans import Plan, PlanReport, SchemeTime


def make_plan(workload: Workload, cluster: ClusterSpec) -> Plan:
    """Return a plan with exactly the job's options, or raise Conflict.

    Shares are equal in size, so workers with too little memory are left out.
    """
    if plan := _exact_plan(workload, cluster):
        return plan
    raise refusal(workload, cluster)


def nearest_plan(workload: Workload, cluster: ClusterSpec) -> Plan | None:
    """Return a plan for an accepted job, whose options give way if the workers have changed."""
    if plan := _exact_plan(workload, cluster):
        return plan
    for part in cluster.and_roomier_parts():
        for options, plan in _concessions(workload, part):
            reason = (
                f"{plan.reason}. The job's own options no longer fit, so it runs with {options}"
            )
            return _naming_left_out(plan.model_copy(update={"reason": reason}), cluster, part)
    return None


def report(workload: Workload, cluster: ClusterSpec) -> PlanReport:
    """Return a job's plan with the alternatives to it, or raise Conflict."""
    plan = make_plan(workload, cluster)
    used = tuple(each for each in cluster.budgets if each[0] not in plan.left_out)
    memory = min((budget for _, budget in used), default=cluster.memory)
    cluster = replace(cluster, workers=plan.workers, memory=memory, budgets=used)
    workload, alternatives = workload.with_options(stragglers=plan.stragglers), []
    if workload.objective.is_linear:
        alternatives = entangled.alternatives(workload, cluster, plan)
        if not workload.is_dense:
            alternatives.append(
                column_code(workload, cluster).describe(chosen=plan.code == "column")
            )
    schemes = [
        SchemeTime(
            scheme=each.name,
            loading_seconds=each.loading_seconds,
            running_seconds=each.running_seconds,
        )
        for each in choice.estimates(workload.with_options(scheme="auto"), cluster)
    ]
    return PlanReport(
        plan=plan,
        h_star=h_star(plan.workers - plan.stragglers),
        speeds=cluster.speeds,
        alternatives=sorted(alternatives, key=lambda partition: partition.job_seconds),
        schemes=schemes,
    )


def _exact_plan(workload: Workload, cluster: ClusterSpec) -> Plan | None:
    for part in cluster.and_roomier_parts():
        if plan := choice.best_plan(workload, part):
            return _naming_left_out(plan, cluster, part)
    return None


def _naming_left_out(plan: Plan, cluster: ClusterSpec, part: ClusterSpec) -> Plan:
    """Return the plan that was made for `part`, saying which workers of `cluster` it lacks."""
    small = [
        address for address, budget in cluster.budgets if (address, budget) not in part.budgets
    ]
    if not small:
        return plan
    reason = f"{plan.reason}. Left out for too little memory: {', '.join(small)}"
    return plan.model_copy(update={"left_out": plan.left_out + small, "reason": reason})


def _concessions(workload: Workload, cluster: ClusterSpec) -> Iterator[tuple[str, Plan]]:
    """Yield possible plans on these workers, nearest first: another h, then fewer stragglers."""
    options = workload.options
    stragglers = min(workload.stragglers(cluster.workers), cluster.workers - 1)
    while stragglers >= 0:
        best = h_star(cluster.workers - stragglers)
        for h in [best, None] if options.h else [None]:
            if plan := choice.best_plan(workload.with_options(h=h, stragglers=stragglers), cluster):
                partition = f"h={h} and " if h else "no h and " if options.h else ""
                yield f"{partition}stragglers={stragglers}", plan
        stragglers -= max(1, stragglers // 4)


def refusal(workload: Workload, cluster: ClusterSpec) -> Conflict:
    """Return the error that says why no plan fits, and which nearby job would."""
    if not cluster.workers:
        return Conflict("no workers are alive; start some, and check CODED_ALS_WORKERS")
    needs_d = choice.must_code(workload) and not choice.may_code_columns(workload)
    candidates = entangled.allowed(workload, cluster, workload.precisions[0]) if needs_d else []
    needed = min((each.master_bytes for each in candidates), default=workload.master_bytes)
    if needed > workload.master_memory:
        without_d = (
            "leave out h and solver, " if choice.must_form_d(workload) else "take scheme=auto, "
        )
        instead = without_d if workload.master_bytes <= workload.master_memory else ""
        return Conflict(
            f"the master would hold {describe_bytes(needed)}, and has room for "
            f"{describe_bytes(workload.master_memory)}; {instead}lower rank, or give it more "
            "memory and raise its CODED_ALS_MEMORY_BUDGET"
        )
    way_out = "Add workers, or give each more memory"
    for wishes, _ in _concessions(workload, cluster):
        way_out = f"Add workers, or take the nearest possible plan: {wishes}"
        break
    else:
        if enough := _workers_that_would_do(workload, cluster):
            way_out = f"The nearest possible plan has {enough} workers of that size"
    return Conflict(f"{_cause(workload, cluster)}. {way_out}")


def _cause(workload: Workload, cluster: ClusterSpec) -> str:
    h, stragglers = workload.options.h, workload.stragglers(cluster.workers)
    needed = EntangledCode(h or 1, 1, h or 1).threshold + stragglers
    if needed > cluster.workers:
        wish = f"h={h} with" if h else "outrunning"
        state = "are alive" if cluster.are_real else "were given"
        return f"{wish} {stragglers} stragglers needs {needed} workers; {cluster.workers} {state}"
    needs = [] if choice.must_code(workload) else [Replication(workload, cluster).memory_bytes]
    if choice.may_code_columns(workload):
        needs.append(column_code(workload, cluster).memory_bytes)
    if not choice.must_replicate(workload):
        needs += [
            c.memory_bytes for c in entangled.allowed(workload, cluster, workload.precisions[0])
        ]
    least, room = min(needs), cluster.room(workload.master_bytes)
    if least > room:
        shared = ", since the services on one machine share its memory" * bool(
            cluster.beside_master
        )
        return (
            f"each worker would hold {describe_bytes(least)}, and has room for "
            f"{describe_bytes(room)}{shared}"
        )
    return f"no partition that fits the workers decodes well with {stragglers} stragglers"


def _workers_that_would_do(workload: Workload, cluster: ClusterSpec) -> int | None:
    """Return about the fewest workers of this size that the job would fit on."""
    workload = workload.with_options(h=None)
    workers = cluster.workers
    while (workers := workers + 1 + workers // 16) <= 200:
        if choice.best_plan(workload, replace(cluster, workers=workers)):
            return workers
    return None
