import os

import pytest

from mri_pipelines import grants

GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A node of 64 CPUs and 256 GB. Return a function that lays out this process's control groups and variables."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 256 * GB // 4096}.get)
    monkeypatch.setattr(grants, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(grants, "_CGROUPS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def granted(files, **variables):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        return grants.available_cpus(), grants.available_memory() / GB

    return granted


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, (64, 256)),
        ({"CPUS_PER_TASK": 4, "MEM_PER_NODE": 8192}, (4, 8)),
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 4, "MEM_PER_CPU": 2048}, (4, 8)),
        ({"CPUS_ON_NODE": 6, "MEM_PER_CPU": 1024}, (6, 6)),
        ({"CPUS_PER_TASK": "many", "MEM_PER_NODE": 0}, (64, 256)),
    ],
)
def test_a_slurm_job(machine, variables, expected):
    assert machine({}, **variables) == expected


def test_a_container_with_quotas(machine):
    assert machine({"memberships": "0::/", "cpu.max": "150000 100000", "memory.max": 3 * GB}) == (2, 3)


def test_a_limit_on_a_group_above_our_own(machine):
    job = "slurm/job_7"
    files = {f"{job}/memory.max": 5 * GB, f"{job}/step_0/memory.max": "max", f"{job}/cpu.max": "max 100000"}
    assert machine(files | {"memberships": f"0::/{job}/step_0", "slurm/job_8/memory.max": GB}) == (64, 5)


def test_control_groups_of_version_1(machine):
    files = {"memberships": "4:memory:/job\n2:cpu,cpuacct:/job", "memory/job/memory.limit_in_bytes": 2 * GB}
    for folder, quota in (("cpu", -1), ("cpu/job", 300000)):
        files |= {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}
    assert machine(files) == (3, 2)
