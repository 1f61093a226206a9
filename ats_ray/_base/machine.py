"""The cores and the memory that this process may use, which in a container or a batch job are not the machine's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_numbers("", "cpu.max"), *_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def usable_bytes() -> int:
    limits = [limit for (limit,) in (*_numbers("", "memory.max"), *_numbers("memory", "memory.limit_in_bytes"))]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in (psutil.virtual_memory().total, *limits) if limit > 0))


def _numbers(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for our control group and each above it. Version 2 has no folder for a controller."""
    own = Path()
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/")) if controller in controllers.split(",") else own
    for group in (own, *own.parents):
        with suppress(OSError, ValueError):  # no such file, or the word max
            yield [int(word) for name in names for word in (_GROUPS / controller / group / name).read_text().split()]
