"""A save removes what a killed save to the same path left, and nothing else."""

import errno
import os
import signal
import sys

import numpy as np
import pytest

import sketchlin as sl
from sketchlin.storage import drafts

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

FIRST, SECOND = (sl.svd(np.diag([3.0, 2.0, 1.0]), rank) for rank in (1, 2))


def kill_a_save(path):
    """Returns the file that it leaves."""
    before = set(path.parent.iterdir())
    if not (child := os.fork()):
        try:
            os.fsync = lambda _: signal.raise_signal(signal.SIGKILL)
            sl.save(FIRST, path)
        finally:
            os._exit(1)
    os.waitpid(child, 0)
    (draft,) = set(path.parent.iterdir()) - before
    return draft


@pytest.mark.parametrize("name", ["a.npz", "[*]" * 85], ids=["plain", "longest"])
def test_the_next_save_to_its_path_removes_the_draft_of_a_killed_one(tmp_path, name):
    draft = kill_a_save(tmp_path / name)
    sl.save(SECOND, tmp_path / "other")
    assert draft.exists()
    sl.save(SECOND, tmp_path / name)
    assert set(os.listdir(tmp_path)) == {name, "other"}


@pytest.mark.parametrize(("module", "step"), [(fcntl, "flock"), (os, "fsync"), (os, "replace")])
def test_a_running_save_outlives_another_at_any_step(tmp_path, monkeypatch, module, step):
    def after_another_save(*arguments):
        monkeypatch.undo()
        sl.save(FIRST, tmp_path / "a")
        getattr(module, step)(*arguments)

    monkeypatch.setattr(module, step, after_another_save)
    sl.save(SECOND, tmp_path / "a")
    assert os.listdir(tmp_path) == ["a"] and sl.load(tmp_path / "a").rank == 2


def test_without_locks_it_saves_and_removes_nothing(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    draft = kill_a_save(tmp_path / "a")
    monkeypatch.setattr(fcntl, "flock", refuse)
    sl.save(SECOND, tmp_path / "a")
    assert draft.exists() and sl.load(tmp_path / "a").rank == 2


def test_on_windows_only_an_old_draft_is_removed(tmp_path, monkeypatch):
    draft = kill_a_save(tmp_path / "a")
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.delattr(drafts, "fcntl")
    sl.save(SECOND, tmp_path / "a")
    assert draft.exists()
    os.utime(draft, (0, 0))
    sl.save(SECOND, tmp_path / "a")
    assert os.listdir(tmp_path) == ["a"]
