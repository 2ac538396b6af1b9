"""The memory that there is, on systems that are made of files and mocks."""

import ctypes
import mmap
import os
import struct
import sys
from types import SimpleNamespace

import pytest

from sketchlin._runtime import memory

resource = pytest.importorskip("resource")
MiB = 2**20
# It maps 300 MiB, of which 200 are data. Of the 100 that are resident, 40 are of files.
STATM = " ".join(str(size * MiB // mmap.PAGESIZE) for size in (300, 100, 40, 0, 0, 200, 0))


@pytest.fixture
def room(tmp_path, monkeypatch):
    """On a machine of 1,000 MiB, with these files and resource limits."""

    def measure(files, limits=()):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        sizes = {"SC_PHYS_PAGES": 1000, "SC_PAGE_SIZE": MiB}
        with monkeypatch.context() as patch:
            patch.setattr(memory, "_PROCESS", tmp_path)
            patch.setattr(memory, "_GROUPS", tmp_path)
            patch.setattr(memory, "_MACHINE", tmp_path / "meminfo")
            patch.setattr(os, "sysconf", sizes.get)
            caps = dict(limits)
            patch.setattr(resource, "getrlimit", lambda k: (caps.get(k, resource.RLIM_INFINITY), 0))
            return memory.available_memory() / MiB

    return measure


def test_without_the_files_of_linux_it_is_the_machines(room):
    assert room({}) == 1000
    assert room({}, {resource.RLIMIT_AS: 500 * MiB}) == 500


@pytest.mark.parametrize(("swap", "left"), [(0, 940), (10, 950), (5000, 1000)])
def test_what_the_process_holds_is_taken_off_unless_it_can_be_swapped(room, swap, left):
    assert room({"statm": STATM, "meminfo": f"MemFree: 1 kB\nSwapTotal: {1024 * swap} kB"}) == left


@pytest.mark.parametrize(("kind", "left"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 50)])
def test_a_resource_limit_counts(room, kind, left):
    assert room({"statm": STATM}, {getattr(resource, kind): 250 * MiB}) == left


CAP = 500 * MiB
V2 = f"anon {200 * MiB}\nfile {CAP}\nshmem {50 * MiB}\nanon_thp {MiB}"
V1 = f"rss {MiB}\ntotal_cache {CAP}\ntotal_rss {200 * MiB}\ntotal_shmem {50 * MiB}"


@pytest.mark.parametrize(
    ("line", "files", "left"),
    [
        ("0::/", {"memory.max": "max"}, 940),
        ("0::/", {"memory.max": CAP}, 440),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": CAP, "a/memory.stat": V2}, 250),
        ("4:memory:/out/of/sight", {"memory/memory.limit_in_bytes": CAP}, 440),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 940),
        ("4:io,memory:/", {"memory/memory.limit_in_bytes": CAP, "memory/memory.stat": V1}, 250),
    ],
)
def test_a_control_group_leaves_what_its_members_do_not_hold(room, line, files, left):
    assert room({"statm": STATM, "cgroup": f"3:cpu:/other\n{line}", **files}) == left


@pytest.mark.parametrize(("uncommitted", "left"), [(3000, 1000), (700, 700)])
def test_windows_is_asked(room, monkeypatch, uncommitted, left):
    def fill(reference):
        assert ctypes.string_at(reference, 4) == struct.pack("I", 64)
        sizes = (1000, 10, 4000, uncommitted, 2**27, 2**26, 0)
        ctypes.memmove(reference, struct.pack("2I7Q", 64, 99, *(MiB * s for s in sizes)), 64)

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert room({}) == left
