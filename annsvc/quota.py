"""A container's CPU quota, which the count of cores does not show."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def cores(process: Path = Path("/proc/self")) -> int | None:
    """The tightest quota of this process's control groups and those above them, rounded up; None if there is none."""
    try:
        quotas = [quota for folder in _group_folders(process) if (quota := _quota(folder))]
    except (OSError, ValueError):
        return None
    return math.ceil(min(quotas)) if quotas else None


def _group_folders(process: Path) -> Iterator[Path]:
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (process / "mountinfo").read_text(errors="surrogateescape").splitlines():
        mount, _, system = line.partition(" - ")
        kind, *_, options = system.split()
        if kind == "cgroup2" or (kind == "cgroup" and "cpu" in options.split(",")):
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
