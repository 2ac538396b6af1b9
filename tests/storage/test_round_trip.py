"""What is saved or pickled comes back the same, also from files of each version."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from tests.storage.examples import DATA, EXAMPLES, EXAMPLES_2, FIRST, FIXTURES, GRAM, frame, observe


@pytest.fixture
def reload(tmp_path):
    def through_a_file(thing):
        sl.save(thing, tmp_path / "saved.npz")
        return sl.load(tmp_path / "saved.npz")

    return through_a_file


def assert_same(found, expected, tolerance=0.0):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert (found[name].dtype, found[name].shape) == (value.dtype, value.shape), name
        if value.dtype.kind in "fc" and tolerance:
            slack = tolerance * np.finfo(value.dtype).eps * max(1, np.abs(value).max(initial=0))
            np.testing.assert_allclose(found[name], value, rtol=0, atol=slack, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], value, err_msg=name)


@pytest.mark.parametrize("name", EXAMPLES)
def test_files_and_pickles_keep_everything(name, reload):
    original = EXAMPLES[name]()
    copies = reload(original), pickle.loads(pickle.dumps(original))
    assert {(type(copy), repr(copy)) for copy in copies} == {(type(original), repr(original))}
    expected = observe(original)
    for copy in copies:
        assert_same(observe(copy), expected)


@pytest.mark.parametrize("name", EXAMPLES)
def test_version_1_files_mean_what_they_meant(name):
    with np.load(FIXTURES / f"{name}.expected.npz") as expected:
        assert_same(observe(sl.load(FIXTURES / f"{name}.npz")), dict(expected), tolerance=1e3)


@pytest.mark.parametrize("name", EXAMPLES_2)
def test_version_2_files_mean_what_they_meant(name):
    path = FIXTURES.with_name("version_2") / f"{name}.npz"
    with np.load(path.with_suffix(".expected.npz")) as expected:
        assert_same(observe(sl.load(path)), dict(expected), tolerance=1e3)
    if name.startswith("named"):
        thing = sl.load(path)
        with pytest.raises(ValueError, match="'<f>' where the earlier data had 'a'"):
            (getattr(thing, "transform", None) or thing.error)(frame().iloc[:, ::-1])


@pytest.mark.parametrize(("version", "examples"), [(1, EXAMPLES), (2, EXAMPLES_2)])
def test_a_file_has_the_oldest_version_that_holds_it(version, examples, tmp_path):
    for name, make in examples.items():
        sl.save(make(), tmp_path / "saved.npz")
        with np.load(tmp_path / "saved.npz") as file:
            assert json.loads(file["header"].tobytes())["version"] == version, name


def test_every_public_sketch_and_result_has_a_fixture():
    classes = [kind for name in sl.__all__ if isinstance(kind := getattr(sl, name), type)]
    savable = {kind for kind in classes if hasattr(kind, "fit") or "Result" in kind.__name__}
    saved = {type(sl.load(FIXTURES / f"{name}.npz")) for name in EXAMPLES}
    assert saved == savable - {sl.Sketch, sl.StreamingSketch}


def test_numpy_reads_a_file_without_pickle():
    with np.load(FIXTURES / "svd.npz", allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        assert (header["format"], header["version"]) == ("sketchlin", 1)
        assert header["content"]["type"] == "SVDResult"
        np.testing.assert_allclose(file["s"], np.linalg.svdvals(FIRST)[:2] * 5**0.5)


AWKWARD = {
    "zeros sampled": lambda: sl.RowSampler(3).fit(np.zeros((5, 2))),
    "zeros by leverage": lambda: sl.LeverageSampler(3).fit(scipy.sparse.csr_array((5, 2))),
    "huge": lambda: sl.RowSampler(3, scheme="bernoulli").fit(DATA * 1e300).update(DATA * 1e-300),
    "huge directions": lambda: sl.FrequentDirections(2).fit(DATA * 1e300),
    "mixed": lambda: sl.FrequentDirections(9).update(DATA[0].astype("f4")).update(DATA[1] * 1j),
    "numpy options": lambda: sl.RandomizedSVD(np.int8(2), tol=np.float32(0.5)).fit(DATA),
    "dask": lambda: sl.svd(da.from_array(DATA, chunks=10), 2),
    "dask kernel": lambda: sl.nystrom(sl.KernelMatrix(da.from_array(DATA, chunks=10)), 3),
    "one row": lambda: sl.pca(DATA[:1], 1),
    "zero kernel": lambda: sl.Nystrom(4).fit(np.zeros((5, 5))),
    "rank one kernel": lambda: sl.Nystrom(4, rank=3).fit(sl.KernelMatrix(np.ones((9, 2)))),
    "complex kernel": lambda: sl.nystrom(GRAM.astype("c8"), 3, landmarks="uniform"),
    "operator": lambda: sl.Nystrom(3, landmarks="gaussian").fit(aslinearoperator(GRAM)),
    "bytes": lambda: sl.spectral_embedding((DATA + 7).astype("u1"), 2),
    "two points": lambda: sl.spectral_embedding(np.tile(DATA[:2].astype("f4"), (9, 1)), 3),
    "unfitted svd": lambda: sl.RandomizedSVD(error=0.1),
    "unfitted nystrom": lambda: sl.Nystrom(3),
    "unfitted sampler": lambda: sl.RowSampler(3),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_whatever_saves_also_loads(name, reload):
    original = AWKWARD[name]()
    copy = reload(original)
    arrays = ("matrix", "U", "components", "factor", "embedding")
    if name.startswith("unfitted"):
        assert repr(copy) == repr(original)
    else:
        main = next(array for array in arrays if hasattr(original, array))
        np.testing.assert_array_equal(getattr(copy, main), getattr(original, main))


@pytest.mark.parametrize("source", ["MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"])
def test_a_generator_resumes_where_it_was(source, reload):
    generator = np.random.Generator(getattr(np.random, source)(5))
    generator.random(3, np.float32)
    original = sl.Nystrom(5, landmarks="uniform", rng=generator)
    copy = reload(original)
    np.testing.assert_array_equal(
        copy.fit(GRAM).result.landmarks, original.fit(GRAM).result.landmarks
    )


def test_a_loaded_sketch_remembers_the_rows_it_used(reload):
    sketch = sl.GaussianProjection(3).fit(DATA)
    with pytest.raises(ValueError, match="overlapping"):
        reload(sketch).merge(sketch)
