"""What the machine, the process's cgroups and its resource limits allow, as the system says."""

import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
# By the type of a cgroup's mount: the file of its limit, and the line of memory.stat that counts
# what cannot be reclaimed. Its "usage" would count the page cache too.
_CGROUP_NAMES = {
    "cgroup2": ("memory.max", "anon"),
    "cgroup": ("memory.limit_in_bytes", "total_rss"),
}
# A cgroup kills a process that passes its limit, so leave one tenth of the limit unused.
_CGROUP_RESERVE = 10


def host_limit() -> float:
    """Return the most bytes that this process could ever hold."""
    cgroups = [limit for limit, _, _ in _cgroup_limits(_PROC)]
    return min([_physical_bytes(), *cgroups, *(limit for limit, _ in _resource_limits())])


def host_free() -> float:
    """Return the bytes that this process could take now. This takes about 0.2 ms."""
    machine, own = _figures(_PROC / "meminfo"), _figures(_PROC / "self/status")
    free = [machine.get("MemAvailable", float("inf")) + machine.get("SwapFree", 0)]
    free += [limit - own.get(used, 0) for limit, used in _resource_limits()]
    for limit, stat, used in _cgroup_limits(_PROC):
        free.append(limit - limit // _CGROUP_RESERVE - _figures(stat).get(used, 0))
    return max(0, min(free))


def _physical_bytes() -> float:
    if sys.platform == "win32":
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _resource_limits() -> Iterator[tuple[int, str]]:
    """Yield `ulimit -v` and `ulimit -d`, each with the line of /proc/self/status that it bounds."""
    if sys.platform == "win32":
        return
    import resource

    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit, used


@functools.cache
def _cgroup_limits(proc: Path) -> list[tuple[int, Path, str]]:
    """Return each limit on the process's cgroup or its ancestors, and where use is counted."""
    limits = []
    for folder, kind in _cgroups(proc):
        name, used = _CGROUP_NAMES[kind]
        limit = _read(folder / name).strip()
        if limit.isdigit() and int(limit) < _physical_bytes():
            limits.append((int(limit), folder / "memory.stat", used))
    return limits


def _cgroups(proc: Path) -> Iterator[tuple[Path, str]]:
    own = {}
    for line in _read(proc / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in _read(proc / "self/mountinfo").splitlines():
        place, _, system = line.partition(" - ")
        (root, mount), (kind, *_, options) = place.split()[3:5], system.split()
        if kind in own and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container mounts only its own part of the tree, which begins at `root`.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from ((mount / group, kind) for group in (below, *below.parents))


def _figures(path: Path) -> dict[str, int]:
    """Parse lines of `name number` or `name: number kB`, in bytes."""
    return {
        words[0].rstrip(":"): int(words[1]) * (1024 if words[-1] == "kB" else 1)
        for words in map(str.split, _read(path).splitlines())
        if len(words) > 1 and words[1].isdigit()
    }


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
