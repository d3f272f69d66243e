"""The cores and memory that a container or a batch system allows this process."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """Return the least of the processor affinity, any CPU quota, and Slurm's allocation."""
    seen = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        seen = len(os.sched_getaffinity(0))
    slurm = _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")
    return min(seen, slurm or seen, *_quotas())


def memory() -> int | None:
    """Return the least limit on memory, in bytes, if there is any."""
    each = _variable("SLURM_MEM_PER_CPU")
    slurm = each * cores() if each else _variable("SLURM_MEM_PER_NODE")
    return min(filter(None, (slurm << 20, *_memory_limits())), default=None)


def _variable(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


@cache
def _quotas() -> list[int]:
    found = []
    for group in _groups("cpu"):
        version1 = _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(pair := _numbers(group / "cpu.max") or version1) == 2:
            found.append(math.ceil(pair[0] / pair[1]))
    return found


@cache
def _memory_limits() -> list[int]:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = _numbers(*(group / name for group in _groups("memory") for name in names))
    return [limit for limit in limits if limit < 2**62]  # Version 1 has that for none.


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of our control group and of those above it, whose limits bind too.

    In a container the group's own folder may be mounted as the top one.
    """
    for line in _text(MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            top = GROUPS / controller if controllers else GROUPS
            own = PurePosixPath(name.lstrip("/"))
            yield from (top / group for group in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """Return the positive numbers in some files. No limit is written as ``max`` or −1."""
    words = (word for path in paths for word in _text(path).split())
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
