import os
import stat

import numpy as np
import pytest

import sketchlin as sl

RESULT = sl.svd(np.diag([3.0, 2.0, 1.0]), 2)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
@pytest.mark.parametrize("name", ["pipe", "link"])
def test_a_pipe_is_refused_and_stays(tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    with pytest.raises(ValueError, match=f"{name}' is not a regular file"):
        sl.save(RESULT, tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}' is not a regular file"):
        sl.load(tmp_path / name)
    assert stat.S_ISFIFO((tmp_path / name).stat().st_mode)
    assert sorted(os.listdir(tmp_path)) == ["link", "pipe"]


@pytest.mark.parametrize("ending", ["/", "/.", "/below/.."])
@pytest.mark.parametrize("name", ["new", "old"])
def test_the_path_of_a_folder_is_refused(tmp_path, name, ending):
    (tmp_path / "old").write_text("kept")
    with pytest.raises(ValueError, match="has no file name"):
        sl.save(RESULT, f"{tmp_path / name}{ending}")
    assert os.listdir(tmp_path) == ["old"] and (tmp_path / "old").read_text() == "kept"


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("target")
    for _ in "dangling", "to a file":
        sl.save(RESULT, tmp_path / "link")
        assert (tmp_path / "link").is_symlink()
        np.testing.assert_array_equal(sl.load(tmp_path / "target").s, RESULT.s)


def test_a_loop_of_links_stays(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError, match="loop"):
        sl.save(RESULT, tmp_path / "loop")
    assert (tmp_path / "loop").is_symlink()
