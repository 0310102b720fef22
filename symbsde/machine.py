"""The cores and memory that this process may use, within any container's or scheduler's limits."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Rounded down: threads that meet after every sweep all wait while one is throttled.
    return max(int(min(allowed, _quota())), 1)


@functools.cache
def memory() -> float:
    """In bytes; infinite if it cannot be told."""
    limits = [math.inf, *(size for (size,) in _limits("memory", "memory.max"))]
    limits += [size for (size,) in _limits("memory", "memory.limit_in_bytes")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _quota() -> float:
    shares = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([math.inf, *(quota / period for quota, period in shares if quota > 0)])


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group around this process that sets them."""
    folders = {_GROUPS, _GROUPS / controller}  # of version 2, and of version 1
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders |= {_GROUPS / (controllers and controller) / group for group in (own, *own.parents)}
    for folder in folders:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            yield [int(word) for name in names for word in (folder / name).read_text().split()]
