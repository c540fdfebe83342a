"""Refuse a job that cannot fit in memory before it starts."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

_NEGLIGIBLE = 1 << 26


def _read(path: str, pattern: str) -> int | None:
    try:
        match = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    except OSError:
        return None
    return int(match[1]) if match else None


def _limits() -> Iterator[int | None]:
    if available := _read("/proc/meminfo", r"^MemAvailable:\s*(\d+)"):
        yield 1024 * (available + (_read("/proc/meminfo", r"^SwapFree:\s*(\d+)") or 0))
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    yield _read("/sys/fs/cgroup/memory.max", r"^(\d+)")
    yield _read("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"^(\d+)")
    if address_space := _read("/proc/self/limits", r"^Max address space\s+(\d+)"):
        yield address_space - 1024 * (_read("/proc/self/status", r"^VmSize:\s*(\d+)") or 0)


def check_memory(needed: float, job: str) -> None:
    if needed < _NEGLIGIBLE:
        return
    available = min((limit for limit in _limits() if limit is not None), default=needed)
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:.1f} GB of memory, but {available / 1e9:.1f} GB is available; "
            "use float32, work on tiles, or spread the problem over machines with pylops-mpi"
        )
