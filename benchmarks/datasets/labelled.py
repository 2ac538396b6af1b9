"""Labelled points for the clustering benchmarks, and strays to spoil them with."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn import datasets as bundled
from sklearn.preprocessing import scale

from benchmarks import datasets
from benchmarks.cache import Array

STRAY_SHARE = 0.005

Labelled = tuple[Array, Array]


def real() -> dict[str, Labelled]:
    """Seeds and faces are there only if SKETCHLIN_DATA names the folder that holds them."""
    sets = {
        "iris": _standardised(bundled.load_iris),
        "wine": _standardised(bundled.load_wine),
        "cancer": _standardised(bundled.load_breast_cancer),
        "digits": bundled.load_digits(return_X_y=True),
        "fashion": (datasets.fashion_components()[-10_000:], datasets.fashion_labels()[-10_000:]),
        "blood cells": _blood_cells(),
    }
    if folder := os.environ.get("SKETCHLIN_DATA"):
        seeds = np.loadtxt(Path(folder, "seeds.csv"), delimiter=",", skiprows=1)
        sets["seeds"] = scale(seeds[:, :-1]), seeds[:, -1].astype(int)
        with np.load(Path(folder, "olivetti_64.npz")) as faces:
            sets["faces"] = faces["images"].reshape(400, -1).astype(np.float64), faces["labels"]
    return sets


def with_strays(X: Array) -> Array:
    """Add at least two rows: half scattered far and wide, and half with a code in one column."""
    generator = np.random.default_rng(0)
    count, span = max(2, round(STRAY_SHARE * len(X))), np.ptp(X, axis=0).max()
    strays = X[generator.choice(len(X), count)]
    strays[::2] += span * generator.uniform(-10, 10, strays[::2].shape)
    strays[1::2, 0] = -999 * max(1, span / 10)
    return np.vstack([X, strays])


def _standardised(load: Callable[..., Labelled]) -> Labelled:
    X, truth = load(return_X_y=True)
    return scale(X), truth


def _blood_cells() -> Labelled:
    """The 700 cells that ship with scanpy (10x Genomics), on their 50 principal components."""
    import scanpy

    cells = scanpy.datasets.pbmc68k_reduced()
    return np.array(cells.obsm["X_pca"], np.float64), cells.obs["bulk_labels"].cat.codes.to_numpy()
