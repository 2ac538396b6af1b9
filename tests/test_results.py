"""What holds for the result of every call."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import sketchlin as sl

CALLS = {
    "svd": lambda A: sl.svd(A, 3, rng=0),
    "krylov": lambda A: sl.svd(A, 3, method="krylov", rng=0),
    "textbook": lambda A: sl.svd(A, 3, power_iterations=1, tol=None, rng=0),
    "error": lambda A: sl.svd(A, error=0.5, rng=0),
    "pca": lambda A: sl.pca(A, 3, scale=True, rng=0),
    "stream": lambda A: sl.pca(iter([A]), 3),
    "eigh": lambda A: sl.eigh(A @ A.T, 3, rng=0),
    "lstsq": lambda A: sl.lstsq(A, np.ones((A.shape[0], 2), order="F"), rng=0),
    "cur": lambda A: sl.cur(A, 3, rng=0),
    "columns": lambda A: sl.interpolative(A, 3, rng=0),
    "rows": lambda A: sl.interpolative(A, 3, axis=0, rng=0),
    "nystrom": lambda A: sl.nystrom(A @ A.T, 5, rng=0),
    "embedding": lambda A: sl.spectral_embedding(A, 2, rng=0),
}


@pytest.mark.parametrize("shape", [(90, 20), (20, 90)])
@pytest.mark.parametrize("container", [np.array, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("call", CALLS)
def test_factors_are_in_c_order(call, container, shape, rng):
    result = CALLS[call](container(rng.standard_normal(shape)))
    parts = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
    assert arrays
    assert [name for name, array in arrays.items() if not array.flags.c_contiguous] == []


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        ("svd", r"result\.U, result\.s, result\.Vh, result\.to_array\(\)"),
        ("pca", r"result\.components.*result\.transform\(\)"),
        ("eigh", r"result\.eigenvectors"),
        ("lstsq", r"result\.x"),
        ("cur", r"result\.to_array\(\)"),
        ("nystrom", r"result\.factor"),
        ("embedding", r"result\.embedding"),
    ],
)
def test_a_result_taken_for_an_array_names_its_arrays(call, remedy, rng):
    result = CALLS[call](rng.standard_normal((30, 8)))
    with pytest.raises(TypeError, match=remedy):
        np.asarray(result)
    with pytest.raises(TypeError, match=remedy):
        sl.svd(result, 1)
    assert np.array([result, result], dtype=object)[1] is result


def test_results_can_still_be_entries_of_a_table(rng):
    pandas = pytest.importorskip("pandas")
    result = sl.pca(rng.standard_normal((30, 8)), 2)
    assert pandas.DataFrame([{"fit": result}])["fit"][0] is result
    assert pandas.DataFrame({"fit": [result, result]})["fit"][1] is result


def test_a_trace_is_its_value():
    assert np.asarray(sl.trace(np.eye(3))).tolist() == 3.0


@pytest.mark.parametrize(("call", "name"), [(sl.pca, "variance"), (sl.svd, "error")])
def test_a_fraction_for_the_rank_names_the_option_that_takes_one(call, name):
    with pytest.raises(TypeError, match=f"pass {name}=0.9"):
        call(np.eye(3), 0.9)
