"""How much memory and how many cores this process may use.

Docker, systemd and Slurm all limit these through control groups, of version 1 or 2.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def installed_bytes(root: Path = Path("/")) -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for group in _groups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limits)


def cores(root: Path = Path("/")) -> int:
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    for group in _groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                counts += [math.ceil(quota / period)] * (quota > 0)
    return min(counts)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and all above it. A container may see its own as the topmost."""
    lines = ["0::/", f"0:{controller}:/"]
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / up for up in (own, *own.parents))
