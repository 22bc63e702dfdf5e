"""The cores and the memory that this process may use, under the limits of a scheduler or a container.

Linux enforces those through control groups (cgroups), of version 1 or 2. A limit may stand at any level of their tree:
Slurm, for one, limits the job and runs its tasks in groups below that.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")


def cores() -> int:
    """Return the number of cores that this process may keep busy. A quota of 1.5 cores counts as 2."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_cpu_quotas(_PROCESS)])


def memory_limit() -> tuple[int, str]:
    """Return the bytes that this process may use, and whose limit that is."""
    machine = psutil.virtual_memory().total
    limit = min([machine, *_read_groups(_PROCESS, "memory", _group_limit)])
    return limit, "the machine" if limit == machine else "this job or container"


def free_memory() -> int:
    """Return the bytes that this process and its children may still take."""
    return min([psutil.virtual_memory().available, *_read_groups(_PROCESS, "memory", _group_free)])


@cache  # `cores` is called often
def _cpu_quotas(process: Path) -> list[int]:
    return [quota for quota in _read_groups(process, "cpu", _group_quota) if quota > 0]  # version 1 has -1 for none


def _group_quota(group: Path, v2: bool) -> int:
    names = ["cpu.max"] if v2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    quota, period = (int(word) for name in names for word in (group / name).read_text().split())
    return math.ceil(quota / period)


def _group_limit(group: Path, v2: bool) -> int:
    return int((group / ("memory.max" if v2 else "memory.limit_in_bytes")).read_text())


def _group_free(group: Path, v2: bool) -> int:
    """Return the group's limit less its use. Cached files count as free, since the kernel drops them at need."""
    used = int((group / ("memory.current" if v2 else "memory.usage_in_bytes")).read_text())
    counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    cached = sum(int(counts.get(name if v2 else f"total_{name}", 0)) for name in ("active_file", "inactive_file"))
    return _group_limit(group, v2) - used + cached


def _read_groups(process: Path, controller: str, read: Callable[[Path, bool], int]) -> Iterator[int]:
    with suppress(OSError, ValueError):  # only Linux has control groups
        for group, v2 in _groups(process, controller):
            with suppress(OSError, ValueError):  # an unlimited group has no such file, or says "max"
                yield read(group, v2)


def _groups(process: Path, controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield the folders of the process's group and of all above it, each with whether it is of version 2."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (process / "mountinfo").read_text().splitlines():
        fields, _, file_system = line.partition(" - ")
        (root, mount), kind = fields.split()[3:5], file_system.partition(" ")[0]
        if kind in groups:
            # A container mounts only its own part of the tree.
            below = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            yield from ((Path(mount, group), kind == "cgroup2") for group in (below, *below.parents))
