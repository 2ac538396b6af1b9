"""Files that cannot be read or written give clear errors, and nothing is lost."""

import io
import json
import os
import tracemalloc
import zipfile

import numpy as np
import pytest

import sketchlin as sl
from tests.storage.examples import DATA, FIXTURES


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.npz"


def unpacked(name):
    with np.load(FIXTURES / f"{name}.npz") as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").tobytes()), arrays


def pack(path, header, arrays, write=np.savez):
    write(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def test_a_truncated_file_is_refused(path):
    whole = (FIXTURES / "priority.npz").read_bytes()
    for length in (*range(0, len(whole), 53), len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"file\.npz.*truncated"):
            sl.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    whole = (FIXTURES / "gaussian.npz").read_bytes()
    expected = sl.load(FIXTURES / "gaussian.npz").update(DATA).matrix
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            sketch = sl.load(path)
        except ValueError as error:
            assert "file.npz" in str(error)
        else:
            np.testing.assert_array_equal(sketch.update(DATA).matrix, expected)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("a,b\n1,2\n"),
        lambda path: np.savez(path, A=DATA),
        lambda path: np.savez(path, header=DATA),
        lambda path: np.savez(path, header=np.array([{}])),
        lambda path: np.savez_compressed(path, header=DATA),
    ],
)
def test_a_foreign_file_is_named_as_such(path, write):
    write(path)
    with pytest.raises(ValueError, match="not a sketchlin file"):
        sl.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    header, arrays = unpacked("svd")
    pack(path, header | {"version": 4}, arrays)
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        sl.load(path)


def test_a_class_from_a_later_release_asks_for_an_upgrade(path):
    header, arrays = unpacked("svd")
    header["content"]["type"] = "TensorSketch"
    pack(path, header, arrays)
    with pytest.raises(ValueError, match=r"TensorSketch.*upgrade"):
        sl.load(path)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("gaussian", {"size": 10**12}),
        ("gaussian", {"n_rows": 24}),
        ("gaussian", {"state": None}),
        ("gaussian", {"key": -1}),
        ("gaussian", {"orthogonal": "yes"}),
        ("gaussian", {"surplus": 1}),
        ("gaussian", {"coverage": [[0, 0, 20], [0, 15, 20]]}),
        ("reservoir", {"size": 10**13}),
        ("priority", {"scheme": "best"}),
        ("directions", {"size": 1}),
        ("pca", {"column_names": ["a"]}),
        ("svd", {"s": {"shape": [10**12], "dtype": "float64"}}),
    ],
)
def test_a_header_that_disagrees_with_the_contents_is_refused(path, name, change):
    header, arrays = unpacked(name)
    header["content"] |= change
    pack(path, header, arrays)
    with pytest.raises(ValueError, match="damaged"):
        sl.load(path)


@pytest.mark.parametrize(
    ("name", "member", "change"),
    [
        ("gaussian", "state", lambda array: array * np.nan),
        ("gaussian", "state", lambda array: array.astype(object)),
        ("reservoir", "state.rows.indices", lambda array: array + 6),
        ("reservoir", "state.rows.indptr", lambda array: array[::-1]),
        ("nystrom_matrix", "features.indices", lambda array: array + 25),
    ],
)
def test_impossible_arrays_are_refused(path, name, member, change):
    header, arrays = unpacked(name)
    pack(path, header, arrays | {member: change(arrays[member])})
    with pytest.raises(ValueError, match="damaged"):
        sl.load(path)


def test_an_overstated_shape_is_refused_before_it_is_allocated(path):
    header, _ = unpacked("gaussian")
    header["content"]["state"]["shape"] = shape = (3, 10**8)
    pack(path, header, {})
    member = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, description)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("state.npy", member.getvalue() + bytes(144))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="holds 144 bytes"):
            sl.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_file_from_a_big_endian_machine_loads(path):
    header, arrays = unpacked("gaussian")
    pack(path, header, {"state": arrays["state"].astype(">f8")})
    np.testing.assert_array_equal(sl.load(path).matrix, arrays["state"], strict=True)


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch, failure):
    sl.save(sl.svd(DATA, 1), path)

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        sl.save(sl.svd(DATA, 2), path)
    assert list(path.parent.iterdir()) == [path]
    assert sl.load(path).rank == 1


def test_what_cannot_be_saved_says_why(path):
    with pytest.raises(TypeError, match=r"numpy\.save"):
        sl.save(DATA, path)
    with pytest.raises(TypeError, match="pickle"):
        sl.save(sl.nystrom(sl.KernelMatrix(DATA, lambda X, Y: X @ Y.T), 3), path)
    with pytest.raises(TypeError, match="path"):
        sl.save(sl.RowSampler(3), 1)
    with pytest.raises(FileNotFoundError, match=r"missing.file\.npz"):
        sl.save(sl.RowSampler(3), path.parent / "missing" / "file.npz")
    with pytest.raises(FileNotFoundError):
        sl.load(path)
    assert not list(path.parent.iterdir())
