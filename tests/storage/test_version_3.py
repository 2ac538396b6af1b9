"""Files with the fields that version 3 adds still mean what they meant.

``python -m tests.storage.test_version_3`` writes the fixtures that are missing.
"""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import sketchlin as sl
from tests.storage.examples import FIRST, FIXTURES, GRAM, REST, frame, plain
from tests.storage.test_round_trip import assert_same

FOLDER = FIXTURES.with_name("version_3")
DATED = frame().set_index(pd.date_range("2000-01-01", periods=25))
GRID = xr.DataArray(FIRST.reshape(25, 2, 3), {"lat": [-1.5, 1.5]}, ("time", "lat", "lon"))
SIGNAL = 9 * FIRST[:, :1] @ REST[:1] + FIRST
RATINGS = scipy.sparse.csr_array(np.where(FIRST > -3, SIGNAL, 0))
KERNEL = sl.KernelMatrix(FIRST, "matern", nu=1.5, length_scale=np.arange(5.0, 11))

# How to make each, and what to give its `transform`.
EXAMPLES = {
    "labelled_svd": (lambda: sl.svd(DATED, 2, output="input"), DATED),
    "labelled_eigh": (lambda: sl.eigh(DATED.cov(), 2, output="input"), None),
    "grid": (
        lambda: sl.pca(GRID, 2, samples="time", column_weights=2 + GRID.lat, output="input"),
        GRID,
    ),
    "chosen_rank": (lambda: sl.pca(SIGNAL, "auto"), REST),
    "half_precision": (lambda: sl.pca(FIRST.astype("f2"), 2, whiten=True), REST),
    "ratings": (lambda: sl.pca(RATINGS, 1, missing="unstored", rng=0), RATINGS),
    "stack": (lambda: sl.svd(np.stack([FIRST, SIGNAL]), 2), REST),
    "matern": (lambda: sl.nystrom(KERNEL, 5, rng=0), REST),
    "ridges": (lambda: sl.lstsq(FIRST, GRAM[0], ridge=[0.5, 2]), None),
}


def observe(thing, rows):
    """Its public arrays, their labels, and the scores of `rows`."""
    names = [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    seen = {name: getattr(thing, name) for name in names}
    seen["transform"] = None if rows is None else thing.transform(rows)
    for name, value in list(seen.items()):
        if isinstance(value, pd.DataFrame | pd.Series):
            seen[f"{name}.labels"] = [str(label) for axis in value.axes for label in axis]
        elif isinstance(value, xr.DataArray):
            seen[f"{name}.labels"] = [f"{dim}={x}" for dim in value.dims for x in value[dim].values]
    return {name: plain(value) for name, value in seen.items() if value is not None}


@pytest.mark.parametrize("name", EXAMPLES)
def test_version_3_files_mean_what_they_meant(name):
    with np.load(FOLDER / f"{name}.npz") as file:
        assert json.loads(file["header"].tobytes())["version"] == 3
    thing = sl.load(FOLDER / f"{name}.npz")
    with np.load(FOLDER / f"{name}.expected.npz") as expected:
        for copy in (thing, pickle.loads(pickle.dumps(thing))):
            assert_same(observe(copy, EXAMPLES[name][1]), dict(expected), tolerance=1e3)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (make, rows) in EXAMPLES.items():
        if not (FOLDER / f"{name}.npz").exists():
            sl.save(thing := make(), FOLDER / f"{name}.npz")
            np.savez_compressed(FOLDER / f"{name}.expected.npz", **observe(thing, rows))
