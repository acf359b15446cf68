import pytest

from coded_als.base import resources
from common.messages import Health, Machine
from master_service.cluster.membership.capacity import cluster_spec
from master_service.cluster.membership.worker import Worker

GIB = 1 << 30
LAYOUTS = {
    "systemd": (
        "0::/app.slice/als.service",
        {
            "app.slice/cpu.max": "50000 100000",
            "app.slice/memory.max": 2 * GIB,
            "app.slice/als.service/cpu.max": "max 100000",
            "app.slice/als.service/memory.max": GIB,
            "other.slice/memory.max": 1000,
        },
    ),
    "container": ("0::/", {"cpu.max": "50000 100000", "memory.max": GIB}),
    "a soft limit": ("0::/", {"cpu.max": "50000 100000", "memory.max": "max", "memory.high": GIB}),
    "slurm, first version": (
        "4:memory:/slurm/job_1/step_0\n3:cpu,cpuacct:/slurm/job_1\n1:name=systemd:/x",
        {
            "memory/slurm/job_1/memory.limit_in_bytes": GIB,
            "memory/slurm/job_1/step_0/memory.limit_in_bytes": 9223372036854771712,
            "cpu/slurm/job_1/cpu.cfs_quota_us": 50000,
            "cpu/slurm/job_1/cpu.cfs_period_us": 100000,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
    "container, first version": (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.limit_in_bytes": GIB,
            "cpu/cpu.cfs_quota_us": 50000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_above_this_process_counts(layout, tmp_path, monkeypatch):
    membership, files = LAYOUTS[layout]
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "own")
    assert (resources.cpu_allowance(), resources.usable_memory()) == (0.5, GIB)
    assert resources.worker_memory_budget() < resources.worker_room(2 * GIB) < 0.75 * GIB


@pytest.mark.parametrize(("groups", "cores"), [("aaaa", 0.5), ("abcd", 1)])
def test_workers_in_one_group_share_its_quota(groups, cores):
    workers = [Worker(f"127.0.0.1:{n}", 1, 1) for n in range(4)]
    for worker, group in zip(workers, groups, strict=True):
        worker.health = Health(
            **dict.fromkeys(["threads", "shares", "memory_used", "memory_budget"], 1),
            instance=worker.address,
            name="",
            machine=Machine(id="host", cores=64, memory=GIB),
            groups=[Machine(id=group, cores=2, memory=GIB)],
        )
    assert cluster_spec(workers).cores == cores
