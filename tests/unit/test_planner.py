import math

import numpy as np
import pytest

from coded_als.api import JobOptions
from coded_als.base.errors import Conflict
from coded_als.codes.entangled import EntangledCode, spread_angles
from coded_als.codes.systematic import SystematicCode
from coded_als.planning.estimate import DenseWork
from coded_als.planning.inputs import ClusterSpec, Workload
from coded_als.planning.partitions import h_star, order_statistic
from coded_als.planning.planner import make_plan, nearest_plan, report


def workload(side=1500, **options):
    options = JobOptions(**{"rank": 200, "solver": "als", "scheme": "coded"} | options)
    return Workload(2 * side, side, 2 * side * side, options)


def test_h_star_equals_a_brute_force_search():
    for answers in range(1, 1001):
        assert h_star(answers) == max(h for h in range(1, 40) if h * h + h - 1 <= answers)


@pytest.mark.parametrize("workers", [*range(1, 16), 50, 300])
def test_any_number_of_workers_gets_a_plan_that_outruns_a_fifth(workers):
    plan = make_plan(workload(), ClusterSpec(workers))
    assert plan.stragglers == min(math.ceil(workers / 5), workers - 1)
    assert plan.threshold == plan.p * plan.r + plan.r - 1 <= workers - plan.stragglers


def test_the_report_lists_every_partition_by_the_theorems():
    found = report(workload(stragglers=9), ClusterSpec(50))
    feasible = {(p, r) for p in range(1, 51) for r in range(1, 51) if p * r + r - 1 <= 41}
    assert {(each.p, each.r) for each in found.alternatives} == feasible
    assert [(e.p, e.r) for e in found.alternatives if e.is_h_star] == [(6, 6)]
    [chosen] = [each for each in found.alternatives if each.chosen]
    assert (chosen.p, chosen.r) == (found.plan.p, found.plan.r)
    assert chosen.job_seconds == min(e.job_seconds for e in found.alternatives if not e.obstacle)
    for each in (each for each in found.alternatives if each.p == each.r):
        blocks = 50 / each.redundancy
        assert each.threshold == pytest.approx(blocks + math.sqrt(blocks) - 1)
        assert each.stragglers == 50 - each.threshold
        assert each.multiplications == pytest.approx(1500**2 * 200 * each.redundancy / 50)


def test_the_order_statistic_matches_a_simulation():
    draws = np.sort(np.random.default_rng(0).standard_normal((40_000, 41)))
    for k in (1, 19, 41):
        assert order_statistic(k, 41) == pytest.approx(draws[:, k - 1].mean(), abs=0.02)


def test_measured_speeds_feed_the_expected_time():
    def compute_seconds(*paces):
        found = report(workload(h=2, stragglers=2), ClusterSpec(7, paces=paces))
        assert found.speeds.measured
        return next(each.compute_seconds for each in found.alternatives if each.chosen)

    assert compute_seconds(1e-9) == pytest.approx(750 * 750 * 200 * 1e-9)
    assert compute_seconds(0.5e-9, 1.5e-9) > 1.5 * compute_seconds(1e-9)  # the last of five


def test_the_plan_respects_memory_and_says_so():
    job, slow_link = workload(20_000, max_iterations=500, tolerance=0), {"bandwidth": 1e7}
    free = make_plan(job, ClusterSpec(30, **slow_link))
    room = next(
        e for e in report(job, ClusterSpec(30, **slow_link)).alternatives if e.chosen
    ).memory_bytes
    tight = report(job, ClusterSpec(30, memory=room - 1, **slow_link))
    assert (tight.plan.p, tight.plan.r) != (free.p, free.r)
    assert next(each for each in tight.alternatives if each.chosen).memory_bytes < room
    assert "fits in memory" in tight.plan.reason


def test_float32_is_planned_only_with_a_code_that_survives_any_arc_of_stragglers():
    plan = make_plan(workload(20_000, precision="float32", stragglers=9), ClusterSpec(50))
    code, angles = EntangledCode(plan.p, 1, plan.r), spread_angles(50)
    assert all(code.decoding(np.roll(angles, n)[9:]).is_accurate("float32") for n in range(50))


def test_an_impossible_plan_names_a_possible_one():
    with pytest.raises(Conflict, match=r"needs 13 workers; 7 are alive.*h=2 and stragglers=2"):
        make_plan(workload(h=3, stragglers=2), ClusterSpec(7))
    with pytest.raises(Conflict, match=r"needs 10 workers.*stragglers=6"):
        make_plan(workload(stragglers=9), ClusterSpec(7))
    with pytest.raises(Conflict, match=r"room for 3 MiB.* has \d+ workers") as refusal:
        make_plan(workload(rank=8), ClusterSpec(3, memory=3 << 20))
    enough = int(str(refusal.value).split(" has ")[-1].split()[0])
    assert make_plan(workload(rank=8), ClusterSpec(enough, memory=3 << 20))
    with pytest.raises(Conflict):
        make_plan(workload(rank=8), ClusterSpec(enough - 1, memory=3 << 20))


def test_an_accepted_job_gives_way_to_fewer_workers():
    plan = nearest_plan(workload(h=3, stragglers=2), ClusterSpec(2))
    assert (plan.threshold, plan.stragglers) == (1, 1)
    assert "h=1 and stragglers=1" in plan.reason


def test_float32_is_for_ratings_and_only_where_it_decodes_well():
    def plan(workers=7, is_matrix=False, **options):
        job = Workload(6040, 3706, 10**6, JobOptions(scheme="coded", **options), is_matrix)
        return make_plan(job, ClusterSpec(workers))

    assert plan().precision == "float32"
    assert plan(is_matrix=True).precision == plan(solver="als").precision == "float64"
    assert plan(50, h=6, stragglers=9).precision == "float64"


def plan_for(users, items, entries, workers=7, cluster=None, **options):
    job = Workload(users, items, entries, JobOptions(**{"rank": 64} | options))
    return make_plan(job, ClusterSpec(workers, **cluster or {}))


@pytest.mark.parametrize("workers", [4, 7, 16])
@pytest.mark.parametrize(
    "shape", [(6040, 3706, 10**6), (29_858, 40_981, 810_128), (138_000, 27_000, 2 * 10**7)]
)
def test_ratings_get_the_column_code_on_all_workers(shape, workers):
    plan = plan_for(*shape, workers)
    assert (plan.code, plan.workers) == ("column", workers)
    assert plan.threshold == plan.q <= workers - plan.stragglers


def test_d_is_coded_for_dense_data_for_h_and_where_it_is_much_faster():
    assert plan_for(2400, 1500, 2400 * 1500).code == "entangled"
    assert plan_for(6040, 3706, 10**6, h=2).code == "entangled"
    long_run = {"solver": "als", "tolerance": 0, "max_iterations": 500}
    assert plan_for(10**6, 200, 2 * 10**7, **long_run).code == "entangled"


def test_the_faster_code_is_taken_even_if_both_are_close():
    job = Workload(200_000, 480, 3 * 10**6, JobOptions(rank=64, max_iterations=8, tolerance=0))
    found = report(job, ClusterSpec(7))
    costs = {s.scheme: s.loading_seconds / 5 + s.running_seconds for s in found.schemes}
    assert costs["entangled"] + 0.1 < costs["column"] < 1.25 * costs["entangled"] + 0.1
    assert found.plan.code == "entangled"


def test_ratings_that_fit_no_worker_or_not_their_shared_machine_are_cut_into_blocks():
    for cramped in ({"memory": 150 << 20}, {"beside_master": (1500 << 20, 7)}):
        plan = plan_for(138_000, 27_000, 2 * 10**7, cluster=cramped)
        assert (plan.code, plan.p) == ("column", 2)
        assert "on every worker" in plan.reason
        plan = plan_for(138_000, 27_000, 2 * 10**7, cluster=cramped, stragglers=3)
        assert plan.scheme == "replicated"  # two groups of four would take eight workers
        assert "no coded shares fit" in plan.reason


def test_auto_is_never_far_from_the_fastest_prediction():
    for users, items, entries in [
        (10**6, 10**5, 10**7),
        (60_000, 50_000, 3 * 10**9),
        (13_800, 27_000, 2 * 10**6),
    ]:
        found = report(Workload(users, items, entries, JobOptions()), ClusterSpec(7))
        costs = {s.scheme: s.loading_seconds / 5 + s.running_seconds for s in found.schemes}
        assert costs[found.plan.code or "replicated"] <= 1.25 * min(costs.values()) + 0.1


def test_no_worker_gets_fewer_than_four_columns_and_float32_survives_any_arc():
    plan = plan_for(138_000, 27_000, 10**6, 50, scheme="coded")
    assert (plan.p, plan.q, plan.precision) == (1, 16, "float32")
    arcs = (tuple(np.roll(np.arange(50), n)[10:]) for n in range(50))
    assert max(SystematicCode(16, 50).decoding(arc).amplification for arc in arcs) <= 200


def test_workers_that_would_slow_a_job_are_left_out_and_it_outruns_as_many():
    budgets = tuple((f"worker:{n}", 1 << 30) for n in range(100))
    plan = plan_for(6040, 3706, 10**6, 100, {"budgets": budgets})
    assert (plan.stragglers, plan.workers + len(plan.left_out)) == (20, 100)
    assert f"{len(plan.left_out)} of the 100 workers are left out" in plan.reason
    assert plan_for(6040, 3706, 10**6, 100, scheme="coded").workers == 100


def test_blocks_that_were_cut_for_all_workers_spare_fewer_no_loading():
    cluster = ClusterSpec(7, kept=frozenset({("d", "blocks"), ("d", "whole")}))
    assert cluster.first(5).kept == {("d", "whole")}


def test_workers_exchange_factors_only_if_they_can_and_it_pays():
    large, implicit = (138_000, 27_000, 2 * 10**7), {"objective": "implicit"}
    assert plan_for(*large, **implicit).exchange
    assert not plan_for(*large, cluster={"has_peers": False}, **implicit).exchange
    assert not plan_for(600, 400, 10_000, **implicit).exchange


def test_one_small_worker_is_left_out_and_named():
    budgets = tuple((f"worker:{n}", 1 << 30 if n else 1 << 10) for n in range(7))
    for planner in (make_plan, nearest_plan):
        plan = planner(workload(stragglers=2), ClusterSpec(7, 1 << 10, budgets=budgets))
        assert (plan.workers, plan.stragglers, plan.left_out) == (6, 2, ["worker:0"])
        assert "too little memory: worker:0" in plan.reason


def test_a_warm_start_is_predicted_to_take_a_fraction_of_the_time():
    cold, warm = (
        make_plan(Workload(138_000, 27_000, 2 * 10**7, JobOptions(**options)), ClusterSpec(7))
        for options in ({"objective": "implicit", "initial_model": m} for m in (None, "shop"))
    )
    assert warm.predicted_seconds < cold.predicted_seconds / 2


def test_dense_work_goes_to_workers_only_if_it_is_large_and_they_have_cores_and_room():
    job = Workload(30_000, 40_000, 10**6, JobOptions(rank=1024))
    plan, moved = make_plan(job, ClusterSpec(8)), 30_000 * (2048 + 1024) * 4
    rotation = DenseWork(30_000 * 2048 * 1024, 4, moved, 2048 * 1024 * 4)
    assert rotation.is_faster_on(ClusterSpec(8), job, plan)
    assert not rotation.is_faster_on(ClusterSpec(8, cores=1 / 8), job, plan)
    assert not rotation.is_faster_on(ClusterSpec(8, memory=plan.memory_bytes + 1), job, plan)
    assert not DenseWork(30_000 * 16 * 16, 4, 30_000 * 32 * 4, 1024).is_large(job)


def test_a_plan_with_a_threshold_of_one_is_not_called_a_code():
    plan = make_plan(Workload(600, 9000, 10**5, JobOptions(rank=4, scheme="coded")), ClusterSpec(3))
    assert plan.threshold == 1
    assert plan.reason.startswith("all 3 workers do the whole product")
