"""How much memory a node can still give to a run."""

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path


def available_memory_bytes(ranks: int = 1) -> int:
    """Return what this node can still give its ranks: the least of its free memory, the job's limit and their own."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(0, min([physical, *_memory_headrooms(Path("/"), ranks)]))


def resident_bytes() -> tuple[int, int]:
    """Return this process's memory now, and at its peak so far. Where Linux does not tell, both are the peak."""
    status, unit = _table(Path("/proc/self/status")), 1 if sys.platform == "darwin" else 1024
    peak = 1024 * status.get("VmHWM:", 0) or unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * status.get("VmRSS:", 0) or peak, peak


def _memory_headrooms(root: Path, ranks: int = 1) -> Iterator[int]:
    free_kib = _table(root / "proc/meminfo").get("MemAvailable:")
    if free_kib is not None:
        yield 1024 * free_kib
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        yield ranks * (address_space - 1024 * _table(root / "proc/self/status").get("VmSize:", 0))
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            yield from _cgroup_headrooms(root / "sys/fs/cgroup", group, "memory.max", "memory.current", "")
        elif "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup/memory"
            yield from _cgroup_headrooms(mount, group, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def _cgroup_headrooms(mount: Path, group: str, limit_file: str, usage_file: str, prefix: str) -> Iterator[int]:
    """Yield the room under the limit of a group and of each above it. Cached files count as room, as they can go."""
    path = Path(group.lstrip("/"))
    for folder in (mount / level for level in (path, *path.parents)):
        limit, usage = _read(folder / limit_file), _read(folder / usage_file)
        if limit.isdecimal() and usage.isdecimal():
            statistics = _table(folder / "memory.stat")
            cached = sum(statistics.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
            yield int(limit) - int(usage) + cached


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}
