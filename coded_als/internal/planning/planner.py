"""Makes a job's plan, or says which nearby job would be possible."""

from collections.abc import Iterator
from dataclasses import replace

from coded_als.internal.codes.entangled import EntangledCode
from coded_als.internal.errors import Conflict, describe_bytes
from coded_als.internal.planning import coded, replicated
from coded_als.internal.planning.inputs import Fleet, Workload
from coded_als.internal.planning.partitions import Candidate, h_star
from coded_als.internal.schema.plans import Plan, PlanReport

_LARGE_D = 1 << 30


def make_plan(workload: Workload, fleet: Fleet) -> Plan:
    """Return a plan with exactly the job's options, or raise Conflict.

    Shares are equal in size, so workers with too little memory are left out.
    """
    if plan := _exact_plan(workload, fleet):
        return plan
    raise refusal(workload, fleet)


def nearest_plan(workload: Workload, fleet: Fleet) -> Plan | None:
    """Return a plan for an accepted job, whose options give way if the workers have changed."""
    if plan := _exact_plan(workload, fleet):
        return plan
    for part in fleet.and_roomier_parts():
        for options, plan in _concessions(workload, part):
            reason = (
                f"{plan.reason}. The job's own options no longer fit, so it runs with {options}"
            )
            return _naming_left_out(plan.model_copy(update={"reason": reason}), fleet, part)
    return None


def report(workload: Workload, fleet: Fleet) -> PlanReport:
    plan = make_plan(workload, fleet)
    is_linear, fleet = workload.objective.is_linear, replace(fleet, workers=plan.workers)
    return PlanReport(
        plan=plan,
        h_star=h_star(fleet.workers - plan.stragglers),
        speeds=fleet.speeds,
        alternatives=coded.alternatives(workload, fleet, plan) if is_linear else [],
    )


def _exact_plan(workload: Workload, fleet: Fleet) -> Plan | None:
    for part in fleet.and_roomier_parts():
        if plan := _try(workload, part):
            return _naming_left_out(plan, fleet, part)
    return None


def _naming_left_out(plan: Plan, fleet: Fleet, part: Fleet) -> Plan:
    """Return the plan that was made for `part`, saying which workers of `fleet` it lacks."""
    small = [address for address, budget in fleet.budgets if (address, budget) not in part.budgets]
    if not small:
        return plan
    reason = f"{plan.reason}. Left out for too little memory: {', '.join(small)}"
    return plan.model_copy(update={"left_out": small, "reason": reason})


def _try(workload: Workload, fleet: Fleet) -> Plan | None:
    if workload.stragglers(fleet.workers) >= fleet.workers:
        return None
    if _must_replicate(workload):
        why = f"the rows' solves of {workload.options.objective} are not linear, so no code applies"
        asked = workload.options.scheme == "replicated"
        return replicated.plan(workload, fleet, "scheme=replicated was asked for" if asked else why)
    chosen = coded.choose(workload, fleet)
    if not _must_code(workload):
        if not chosen:
            return replicated.plan(
                workload, fleet, "no coded shares fit the workers' or the master's memory"
            )
        cost = _why_not_to_form_d(chosen)
        if cost and (plan := replicated.plan(workload, fleet, f"the data is sparse, and {cost}")):
            return plan
    return coded.as_plan(chosen) if chosen else None


def _why_not_to_form_d(chosen: Candidate) -> str | None:
    workload = chosen.workload
    if workload.is_dense:
        return None
    ratio = chosen.setup_seconds / replicated.job_seconds(workload, chosen.fleet)
    if ratio > 10:
        return f"forming D would take {ratio:.0f} times this whole job"
    size = chosen.master_bytes - workload.master_bytes
    if size > max(_LARGE_D, workload.master_bytes):
        return f"D would take {describe_bytes(size)} of the master's memory"
    return None


def _must_replicate(workload: Workload) -> bool:
    return not workload.objective.is_linear or workload.options.scheme == "replicated"


def _must_code(workload: Workload) -> bool:
    options = workload.options
    return options.scheme == "coded" or bool(options.h) or options.solver == "paper"


def _concessions(workload: Workload, fleet: Fleet) -> Iterator[tuple[str, Plan]]:
    """Possible plans on these workers, nearest first: another h, then fewer stragglers."""
    options = workload.options
    stragglers = min(workload.stragglers(fleet.workers), fleet.workers - 1)
    while stragglers >= 0:
        best = h_star(fleet.workers - stragglers)
        for h in [best, None] if options.h else [None]:
            if plan := _try(workload.with_options(h=h, stragglers=stragglers), fleet):
                partition = f"h={h} and " if h else "no h and " if options.h else ""
                yield f"{partition}stragglers={stragglers}", plan
        stragglers -= max(1, stragglers // 4)


def refusal(workload: Workload, fleet: Fleet) -> Conflict:
    """Return the error that says why no plan fits, and which nearby job would."""
    if not fleet.workers:
        return Conflict("no workers are alive; start some, and check CODED_ALS_WORKERS")
    candidates = (
        coded.allowed(workload, fleet, workload.precisions[0]) if _must_code(workload) else []
    )
    needed = min((each.master_bytes for each in candidates), default=workload.master_bytes)
    if needed > workload.master_memory:
        instead = "take scheme=auto, " if workload.master_bytes <= workload.master_memory else ""
        return Conflict(
            f"the master would hold {describe_bytes(needed)}, and has room for "
            f"{describe_bytes(workload.master_memory)}; {instead}lower rank, or raise its "
            "CODED_ALS_MEMORY_BUDGET"
        )
    way_out = "Add workers, or give each more memory"
    for wishes, _ in _concessions(workload, fleet):
        way_out = f"Add workers, or take the nearest possible plan: {wishes}"
        break
    else:
        if enough := _workers_that_would_do(workload, fleet):
            way_out = f"The nearest possible plan has {enough} workers of that size"
    return Conflict(f"{_cause(workload, fleet)}. {way_out}")


def _cause(workload: Workload, fleet: Fleet) -> str:
    h, stragglers = workload.options.h, workload.stragglers(fleet.workers)
    needed = EntangledCode(h or 1, 1, h or 1).threshold + stragglers
    if needed > fleet.workers:
        wish = f"h={h} with" if h else "outrunning"
        state = "are alive" if fleet.are_real else "were given"
        return f"{wish} {stragglers} stragglers needs {needed} workers; {fleet.workers} {state}"
    needs = [] if _must_code(workload) else [replicated.memory_bytes(workload, fleet)]
    if not _must_replicate(workload):
        needs += [c.memory_bytes for c in coded.allowed(workload, fleet, workload.precisions[0])]
    least = min(needs)
    if fleet.memory and least > fleet.memory:
        budget = describe_bytes(fleet.memory)
        return f"each worker would hold {describe_bytes(least)}, and has room for {budget}"
    return f"no partition that fits the workers decodes well with {stragglers} stragglers"


def _workers_that_would_do(workload: Workload, fleet: Fleet) -> int | None:
    """Within a few percent of the fewest."""
    workload = workload.with_options(h=None)
    workers = fleet.workers
    while (workers := workers + 1 + workers // 16) <= 200:
        if _try(workload, replace(fleet, workers=workers)):
            return workers
    return None
