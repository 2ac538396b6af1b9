"""The memory that this process can have: the machine's, or less under a cap."""

import ctypes
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS, _MACHINE, _GROUPS = Path("/proc/self"), Path("/proc/meminfo"), Path("/sys/fs/cgroup")
# Filling fewer bytes than this takes hardly longer than looking up the limits.
_ALWAYS_FITS = 2**24


def has_room_for(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= available_memory()


def can_spare(size: float) -> bool:
    """Whether an optional copy of so many bytes would leave as many again for the work itself."""
    return has_room_for(2 * size)


def available_memory() -> int:
    """The bytes that may still be allocated. That changes, so ask anew."""
    if sys.platform == "win32":
        return _windows_memory()
    import resource

    # Only Linux has these files. Pages of files do not count as held, since they can be dropped.
    pages = [int(count) * mmap.PAGESIZE for count in _text(_PROCESS / "statm").split()]
    mapped, resident, of_files, _, _, data = pages[:6] or [0] * 6
    held, swap = resident - of_files, 1024 * _sum_of(_MACHINE, "SwapTotal:")
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    rooms = [physical, physical + swap - held]
    rooms += [cap - max(held, used) for cap, used in _group_caps()]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(cap - used)
    return max(0, min(rooms))


def _windows_memory() -> int:
    """The machine's, or what this process may still commit if that is less."""
    status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX, which starts with its own size.
    vars(ctypes)["windll"].kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
    _, physical, _, _, uncommitted, _, unmapped, _ = status
    return int(min(physical, uncommitted, unmapped))


def _group_caps() -> Iterator[tuple[int, int]]:
    """The cap of this process's control group and of each above it, and what its members hold."""
    for line in _text(_PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            root, name, held = _GROUPS, "memory.max", "anon shmem"
        elif "memory" in controllers.split(","):  # Version 1.
            root, name, held = _GROUPS / "memory", "memory.limit_in_bytes", "total_rss total_shmem"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            if (cap := _text(root / level / name).strip()).isdigit():
                yield int(cap), _sum_of(root / level / "memory.stat", held)


def _sum_of(path: Path, names: str) -> int:
    """The sum of the named counts, in a file that has a name and a count on each line."""
    lines = map(str.split, _text(path).splitlines())
    return sum(int(words[1]) for words in lines if words and words[0] in names.split())


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
