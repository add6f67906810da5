"""The CPUs and the memory that this process may use, under cgroups of either version and under Slurm."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


def usable_cpus(root: Path = Path("/")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _slurm_cpus()]
    for folder in _cgroups(root, "cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # "max" where there is no limit
                quota, period = (int(word) for name in files for word in (folder / name).read_text().split())
                limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def usable_memory(root: Path = Path("/")) -> int:
    slurm = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _slurm_cpus()
    limits = [psutil.virtual_memory().available, slurm << 20]
    for folder in _cgroups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _slurm_cpus() -> int:
    return _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE")


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and those above it, any of which may set the limit. In a container only the top exists."""
    mounts = root / "sys/fs/cgroup"
    yield from (mounts, mounts / controller)
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (mounts / controllers / level for level in (own, *own.parents))
