"""A container's limits on processor and memory, which the machine's own figures do not show."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def cores(process: Path = Path("/proc/self")) -> int | None:
    """The tightest quota of this process's control groups and those above them, rounded up; None if there is none."""
    try:
        quotas = [quota for folder in _group_folders(process, "cpu") if (quota := _quota(folder))]
    except (OSError, ValueError):
        return None
    return math.ceil(min(quotas)) if quotas else None


def memory_bytes(process: Path = Path("/proc/self")) -> int:
    """The machine's memory, or the tightest limit of this process's control groups."""
    least = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        for folder in _group_folders(process, "memory"):
            for name in ("memory.max", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # It may say "max".
                    least = min(least, int((folder / name).read_text()))
    return least


def _group_folders(process: Path, controller: str) -> Iterator[Path]:
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (process / "mountinfo").read_text(errors="surrogateescape").splitlines():
        mount, _, system = line.partition(" - ")
        kind, *_, options = system.split()
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            root, point = (re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), each) for each in mount.split()[3:5])
            # A container often has only its own group mounted, while it is told the group's path on the host.
            inside = groups[kind].relative_to(root) if kind in groups and groups[kind].is_relative_to(root) else Path()
            yield from (Path(point, each) for each in (inside, *inside.parents))


def _quota(folder: Path) -> float | None:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            allowed, period = " ".join((folder / name).read_text() for name in names).split()
        except OSError:
            continue
        return int(allowed) / int(period) if allowed.isdecimal() else None  # Else "max", or -1.
    return None
