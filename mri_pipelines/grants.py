"""The CPUs and memory that this process may use, which on a cluster or in a container are less than the machine's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def schedulable_cpus() -> int:
    """Return the number of CPUs on which the system would run this process, whatever it was granted."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_cpus() -> int:
    """Return the least of the CPUs that this process may run on, its SLURM job's, and its control groups' quotas."""
    limits = [schedulable_cpus()]
    limits += filter(None, [_count("SLURM_CPUS_PER_TASK") or _count("SLURM_CPUS_ON_NODE")])
    for folder in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
            with suppress(OSError, ValueError):  # no limit is written as "max"
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                limits += [math.ceil(quota / period)] if quota > 0 else []
    return min(limits)


def available_memory() -> int:
    """Return the least of the machine's memory, its SLURM job's, and its control groups' limits, in bytes."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    cpus = _count("SLURM_CPUS_ON_NODE") or _count("SLURM_CPUS_PER_TASK") or 1
    if megabytes := _count("SLURM_MEM_PER_NODE") or cpus * _count("SLURM_MEM_PER_CPU"):
        limits.append(megabytes * 2**20)
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # versions 2 and 1
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def _count(variable: str) -> int:
    """Return a variable's whole number, or 0 if it has none."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups and of all above them, each of which may set a limit.

    They hold a job's grant even where its variables are gone, as under ``apptainer --cleanenv``.
    """
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, group = _CGROUPS / controller if controllers else _CGROUPS, Path(path.lstrip("/"))
                yield from (root / folder for folder in (group, *group.parents))
