"""Sparse matrices whose wanted values reach into a flat bulk of noise, as counts and graphs do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

import sketchlin as sl
from benchmarks.calibration.cases import Outcome, Setting, observed
from benchmarks.datasets import synthetic
from benchmarks.datasets.exact import gram_values
from benchmarks.spectra import Generator

CASES = 24
# The exact answer is the dear part, so each matrix serves several calls.
_CALLS = 8
# Too wide for the default method to form the Gram matrix.
_SHAPE = 3000, 1500
_CALL = "`svd`, `pca`, sparse noise"


def case(rng: Generator) -> Iterator[Outcome]:
    kind, draw = [("cells", _cells), ("spikes", _spikes), ("graph", _graph)][rng.integers(3)]
    # Rounded first, so that one exact answer holds in both precisions.
    A = draw(rng).astype(np.float32).astype(np.float64)
    centred = bool(rng.integers(2))
    values = np.linalg.eigvalsh(A.toarray()) if kind == "graph" else gram_values(A, centred=centred)
    for _ in range(_CALLS):
        setting = Setting.draw(rng, ("sparse", "sparse", "operator"), complex_share=0)
        setting = replace(setting, spectrum=kind)
        given, options = setting.given(A), {"tol": setting.tol, "rng": rng}
        if kind == "graph":
            which, wanted = [("smallest", values), ("largest", values[::-1])][rng.integers(2)]
            pairs, warned = observed(sl.eigh, given, setting.rank, which=which, **options)
            yield setting.within_tol("`eigh`, random graphs", pairs.eigenvalues, wanted, warned)
        elif centred:
            components, warned = observed(sl.pca, given, setting.rank, **options)
            yield setting.within_tol(_CALL, components.singular_values, values, warned)
        else:
            triplets, warned = observed(sl.svd, given, setting.rank, **options)
            yield setting.within_tol(_CALL, triplets.s, values, warned)


def _cells(rng: Generator) -> Any:
    blocks = synthetic.cell_blocks(_SHAPE, rng.uniform(20, 300), seed=int(rng.integers(2**32)))
    return scipy.sparse.vstack(list(blocks), format="csr")


def _spikes(rng: Generator) -> Any:
    """Noise in which up to ten columns are louder, some of them hardly."""
    density = 10 ** rng.uniform(-2.7, -1.3)
    A = scipy.sparse.random_array(_SHAPE, density=density, random_state=rng, format="csr")
    loudness = np.ones(_SHAPE[1])
    loudness[:10] += 10 ** rng.uniform(-1, 1, 10) * rng.integers(2, size=10)
    A.data = rng.standard_normal(A.nnz) * loudness[A.indices]
    return A


def _graph(rng: Generator) -> Any:
    """Random links with up to eight faint communities: the adjacency matrix, or its Laplacian."""
    n, communities = _SHAPE[1], rng.integers(1, 9)
    i, j = rng.integers(n, size=(2, n * rng.integers(2, 15)))
    is_kept = (i != j) & (((i - j) % communities == 0) | (rng.random(len(i)) < rng.random()))
    half = scipy.sparse.csr_array((np.ones(is_kept.sum()), (i[is_kept], j[is_kept])), (n, n))
    W = half + half.T
    return W if rng.integers(2) else scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(W))
