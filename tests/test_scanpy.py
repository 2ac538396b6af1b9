"""`sketchlin.scanpy.pca` beside scanpy's own. `make test-scanpy` runs these.

A run of the whole suite leaves them out, as scanpy is slow to import and compiles its neighbours.
"""

import inspect
import types

import anndata
import dask.array
import matplotlib
import numpy as np
import pytest
import scanpy as sc
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from sketchlin.scanpy import pca

matplotlib.use("agg")
GENES = 160
MASK = np.arange(GENES) % 4 == 1


@pytest.fixture
def cells(rng):
    rates = np.exp(rng.standard_normal((4, GENES)) - 1)[rng.integers(4, size=300)]
    counts = scipy.sparse.csr_matrix(rng.poisson(rates))
    cells = anndata.AnnData(counts.astype(np.float32).log1p(), layers={"counts": counts})
    cells.var["highly_variable"], cells.var["chosen"] = np.arange(GENES) % 2 == 0, MASK
    return cells


def assert_close(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


def assert_same_entries(ours, theirs):
    for place in ("obsm", "varm", "uns"):
        assert set(getattr(ours, place)) == set(getattr(theirs, place))
    for key in theirs.obsm:
        assert_close(ours.obsm[key], theirs.obsm[key])
    for key in theirs.varm:
        assert_close(ours.varm[key], theirs.varm[key])
    for key, report in theirs.uns.items():
        assert set(ours.uns[key]) == set(report)
        for name, value in ours.uns[key]["params"].items():  # Later releases dropped one.
            assert_array_equal(value, report["params"].get(name, value))
        assert set(ours.uns[key]["params"]) >= set(report["params"])
        for name in ("variance", "variance_ratio"):
            assert_allclose(ours.uns[key][name], report[name], 2e-4)


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.csc_matrix, np.asarray])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_comps": 7, "mask_var": None, "dtype": "float64"},
        {"mask_var": "chosen", "key_added": "mine"},
        {"n_comps": 5, "mask_var": MASK, "layer": "counts"},
        {"n_comps": 5, "zero_center": False, "svd_solver": "arpack"},
    ],
    ids=str,
)
def test_leaves_the_entries_that_scanpy_does(cells, form, options):
    cells.X = cells.X.toarray() if form is np.asarray else form(cells.X)
    theirs = sc.pp.pca(cells, copy=True, **options)
    assert pca(cells, **options) is None
    assert_same_entries(cells, theirs)


def test_has_scanpys_arguments_and_defaults(cells, monkeypatch):
    ours, theirs = (inspect.signature(each).parameters for each in (pca, sc.pp.pca))
    shared = {name for name in theirs if name in ours}
    assert set(theirs) - shared <= {"use", "mask", "out"}
    for name in shared - {"mask_var", "key_added"}:
        assert ours[name].default == theirs[name].default
    monkeypatch.setattr(sc, "settings", types.SimpleNamespace(N_PCS=9))
    copied = pca(cells, use_highly_variable=False, copy=True)
    assert copied.varm["PCs"].shape == (GENES, 9) and copied.varm["PCs"].all()
    assert not cells.obsm and not cells.uns


def test_a_matrix_gives_arrays(cells):
    theirs = sc.pp.pca(cells.X, 6, return_info=True, mask_var=MASK)
    for pair in zip(pca(cells.X, 6, return_info=True, mask_var=MASK), theirs, strict=True):
        assert_close(*pair)
    assert_close(pca(cells.X.toarray(), 6, rng=1), sc.pp.pca(cells.X, 6))


def test_an_entry_of_obsm_has_no_genes(cells):
    cells.obsm["protein"] = cells.X[:, :12].toarray()
    pca(cells, 3, obsm="protein")
    assert_close(cells.obsm["X_pca"], sc.pp.pca(cells.obsm["protein"], 3))
    assert cells.uns["pca"]["components"].shape == (12, 3) and not cells.varm


@pytest.mark.parametrize("form", ["csr", "csc", "dense"])
@pytest.mark.parametrize("options", [{}, {"mask_var": None, "chunked": True}], ids=str)
def test_a_backed_file(cells, tmp_path, form, options):
    cells.X = cells.X.toarray() if form == "dense" else cells.X.asformat(form)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    pca(backed, 8, **options)
    sc.pp.pca(cells, 8, **{**options, "chunked": False})
    assert backed.isbacked
    assert_same_entries(backed, cells)
    backed.file.close()


def test_a_view_and_a_dask_array(cells):
    view, theirs = cells[:200], sc.pp.pca(cells[:200], 4, copy=True)
    with pytest.warns(anndata.ImplicitModificationWarning):
        pca(view, 4)
    assert_same_entries(view, theirs)
    view.X = dask.array.from_array(view.X.toarray(), chunks=(70, -1))
    pca(view, 4)
    assert_same_entries(view, theirs)


def test_only_the_chosen_genes_must_be_finite(cells):
    cells.X = cells.X.toarray()
    cells.X[3, 1] = np.nan
    pca(cells, 4)
    assert np.isfinite(cells.obsm["X_pca"]).all()
    with pytest.raises(ValueError, match="NaN"):
        pca(cells, 4, mask_var="chosen")


def test_neighbours_plots_and_files_work_afterwards(cells, tmp_path):
    theirs = sc.pp.pca(cells, 10, copy=True)
    pca(cells, 10)
    for each in (cells, theirs):
        sc.pp.neighbors(each, 10)
    ours, expected = (each.obsp["distances"] > 0 for each in (cells, theirs))
    assert ours.multiply(expected).sum() > 0.99 * expected.sum()
    assert "PC1 (" in sc.pl.pca(cells, annotate_var_explained=True, show=False).get_xlabel()
    sc.pl.pca_variance_ratio(cells, show=False)
    sc.pl.pca_loadings(cells, show=False)
    pca(cells, 3, mask_var=None, key_added="all")
    pca(cells, 3, mask_var=list(MASK), key_added="some")
    cells.write_h5ad(tmp_path / "cells.h5ad")
    again = anndata.read_h5ad(tmp_path / "cells.h5ad")
    assert_array_equal(again.obsm["X_pca"], cells.obsm["X_pca"])
    assert_array_equal(again.uns["some"]["params"]["mask_var"], MASK)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"n_comps": 81}, ValueError, "n_comps=81 .* 80"),
        ({"mask_var": "absent"}, ValueError, "'absent' is not a column"),
        ({"mask_var": MASK[1:]}, ValueError, r"shape \(159,\)"),
        ({"mask_var": MASK * 1}, ValueError, "boolean"),
        ({"mask_var": None, "use_highly_variable": True}, ValueError, "incompatible"),
        ({"layer": "absent"}, KeyError, "counts"),
        ({"layer": "counts", "obsm": "X_pca"}, ValueError, "incompatible"),
        ({"svd_solver": "absent"}, ValueError, "svd_solver"),
    ],
)
def test_a_bad_argument_is_named_and_changes_nothing(cells, options, error, words):
    with pytest.raises(error, match=words):
        pca(cells, **options)
    assert not (cells.obsm or cells.varm or cells.uns)
