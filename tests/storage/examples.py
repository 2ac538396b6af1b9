"""One small object for each thing that a file can hold, and what a user can see of it.

``python -m tests.storage.examples`` writes the fixtures that are missing. Those of a released
version are never written again.
"""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import sketchlin as sl

FIXTURES = Path(__file__).parent / "version_1"

# From integers, so that no random stream or maths library can change it.
DATA = (np.arange(1, 241).reshape(40, 6) ** 3 % 101 - 50) / 8
FIRST, REST = DATA[:25], DATA[25:]
SPARSE = scipy.sparse.csr_array(FIRST * (FIRST > 3))
GRAM = FIRST @ FIRST.T


def _wide_sparse_directions():
    return sl.FrequentDirections(2).fit(scipy.sparse.eye_array(3, 30, format="csr") * 2)


def _randomized_directions():
    """Enough rows wait that reading the sketch takes the randomized step."""
    rows = np.arange(90)
    entries = DATA.ravel()[rows] / (1 + rows % 60) ** 2, (rows, rows % 60)
    return sl.FrequentDirections(2, randomized=True, rng=0).fit(scipy.sparse.csr_array(entries))


def with_gaps(rows):
    return np.where(np.arange(rows.size).reshape(rows.shape) % 7, rows, np.nan)


def _fit_around_gaps():
    X = with_gaps(FIRST[:, :2] @ REST[:2] + FIRST)
    X[:, 4] = np.nan
    return sl.pca(X, 2, missing="fit", scale=True, rng=0)


def _merged_shards():
    later = sl.SparseProjection(4, nonzeros=2, rng=1).update(REST, start=2**40)
    return sl.SparseProjection(4, nonzeros=2, rng=0).update(FIRST, start=7).merge(later)


def frame():
    return pd.DataFrame(FIRST, columns=["a", "b", "c", "d", "é", "<f>"])


FIRST_RELEASE = {
    "priority": lambda: sl.RowSampler(5, rng=0).fit(FIRST),
    "reservoir": lambda: sl.RowSampler(30, scheme="reservoir", rng=0).fit(SPARSE),
    "bernoulli": lambda: sl.RowSampler(5, scheme="bernoulli", rng=0).fit(FIRST.astype("f4")),
    "uniform": lambda: sl.RowSampler(5, weights="uniform", rng=0).fit(FIRST * 1j),
    "leverage": lambda: sl.LeverageSampler(5, rank=2, rng=0).fit(FIRST),
    "gaussian": lambda: sl.GaussianProjection(3, rng=0).fit(FIRST),
    "orthogonal": lambda: sl.GaussianProjection(3, orthogonal=True, rng=0).fit(FIRST),
    "sparse_sign": lambda: sl.SparseProjection(11, rng=0).fit(FIRST),
    "achlioptas": lambda: sl.SparseProjection(4, density=1 / 3, rng=0).fit(FIRST),
    "shards": _merged_shards,
    "hadamard": lambda: sl.HadamardProjection(5, rng=0).update(FIRST, start=4060),
    "hadamard_unfitted": lambda: sl.HadamardProjection(1025, rng=0),
    "directions": lambda: sl.FrequentDirections(3, alpha=0.5).fit(np.tile(FIRST, (3, 1))),
    "directions_sparse": _wide_sparse_directions,
    "svd": lambda: sl.svd(FIRST * (1 + 2j), 2, rng=0),
    "pca": lambda: sl.pca(frame(), 2, scale=True, whiten=True, rng=0),
    "pca_stream": lambda: sl.pca(iter([FIRST, REST]), 2),
    "eigh": lambda: sl.eigh(GRAM, 2, rng=0),
    "nystrom_kernel": lambda: sl.nystrom(sl.KernelMatrix(FIRST), 4, rank=3, rng=0),
    "nystrom_sparse": lambda: sl.nystrom(sl.KernelMatrix(SPARSE, "polynomial"), 4, rng=0),
    "nystrom_matrix": lambda: sl.nystrom(GRAM, 8, rng=0),
    "nystrom_gaussian": lambda: sl.nystrom(GRAM, 3, landmarks="gaussian", rng=0),
    "embedding": lambda: sl.spectral_embedding(FIRST, 2, size=20, rng=0),
    "embedding_gamma": lambda: sl.spectral_embedding(SPARSE, 2, gamma=0.02, rng=0),
    "randomized_svd": lambda: sl.RandomizedSVD(
        2, sketch=sl.SparseProjection(4, rng=0), rng=np.random.default_rng(0)
    ).fit(FIRST),
    "power_pca": lambda: sl.PowerPCA(variance=0.5, rng=np.random.SeedSequence(3)).fit(FIRST),
    "nystrom_sketch": lambda: sl.Nystrom(landmarks=[3, 1, 4], rank=2, rng=0).fit(GRAM),
}
SECOND_RELEASE = FIRST_RELEASE | {
    "lstsq": lambda: sl.lstsq(FIRST[:, :4], FIRST[:, 4]),
    "lstsq_columns": lambda: sl.lstsq(FIRST.T, REST.T[:, :2] * 1j, ridge=0.5),
    "trace": lambda: sl.trace(GRAM, function=np.log1p, rng=0),
    "trace_complex": lambda: sl.trace(GRAM * (1 + 2j)),
    "interpolative": lambda: sl.interpolative(frame(), 2, rng=0),
    "interpolative_rows": lambda: sl.interpolative(SPARSE, 2, axis=0, rng=0),
    "cur": lambda: sl.cur(SPARSE, 2, rng=0),
}
EXAMPLES = SECOND_RELEASE | {
    "solve": lambda: sl.solve(GRAM, FIRST[:, 0], shift=0.5),
    "solve_columns": lambda: sl.solve(GRAM, FIRST[:, :2] * 1j, shift=0.5),
    "robust": lambda: sl.robust_pca(np.outer(FIRST[:, 0], REST[:, 1]) + 99 * np.eye(25, 15), rng=0),
    "diagonal": lambda: sl.diagonal(GRAM),
    "density": lambda: sl.spectral_density(GRAM),
    "density_probed": lambda: sl.spectral_density(
        scipy.sparse.diags_array(np.linspace(1, 2, 5000)), tol=0.5, rng=0
    ),
}
# What only version 2 can hold. A file is written in the oldest version that holds it.
EXAMPLES_2 = {
    "named_sampler": lambda: sl.RowSampler(5, rng=0).fit(frame()),
    "named_leverage": lambda: sl.LeverageSampler(5, rng=0).fit(frame()),
    "named_projection": lambda: sl.SparseProjection(4, rng=0).fit(frame()),
    "named_directions": lambda: sl.FrequentDirections(3).fit(frame()),
    "named_svd": lambda: sl.RandomizedSVD(2, rng=0).fit(frame()),
    "named_nystrom": lambda: sl.nystrom(sl.KernelMatrix(frame()), 4, rng=0),
    "named_embedding": lambda: sl.spectral_embedding(
        pd.DataFrame(np.random.default_rng(0).normal(size=(60, 6)), columns=frame().columns), rng=0
    ),
    "named_neighbours": lambda: sl.spectral_embedding(
        frame(), 2, affinity="neighbors", n_neighbors=4, rng=0
    ),
    "embedding_graph": lambda: sl.spectral_embedding(
        abs(np.corrcoef(FIRST.T)), 2, affinity="precomputed", rng=0
    ),
    "directions_randomized": _randomized_directions,
    "pca_gaps": _fit_around_gaps,
}
VERSIONS = {FIXTURES: EXAMPLES, FIXTURES.with_name("version_2"): EXAMPLES_2}

_ATTRIBUTES = (
    *("n_rows", "size", "matrix", "indices", "scales", "error_bound"),
    *("eigenvalues", "eigenvectors", "trace_error", "explained_variance", "nodes"),
)


def observe(thing):
    """Its public values, and what it makes of new data. A streaming sketch is updated."""
    names = list(_ATTRIBUTES)
    if dataclasses.is_dataclass(thing):
        names += [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    seen = {name: getattr(thing, name, None) for name in names}
    if "low_rank" in seen:
        seen["low_rank"] = thing.low_rank.to_array()
    if seen["eigenvectors"] is not None:  # Those of zero eigenvalues are arbitrary.
        seen["eigenvectors"] = seen["eigenvectors"] * seen["eigenvalues"]
    if hasattr(thing, "result"):
        seen |= {f"result.{name}": value for name, value in observe(thing.result).items()}
    if hasattr(thing, "project"):
        seen["project"] = thing.project(np.resize(DATA, (1, 9000)))
    if hasattr(thing, "transform") and not isinstance(thing, sl.SVDResult):  # Newer than the files.
        of_matrix = isinstance(thing, sl.NystromResult) and thing._features.kernel is None
        new = abs(REST) if "precomputed" in repr(thing) and hasattr(thing, "embedding") else REST
        seen["transform"] = thing.transform(REST @ FIRST.T if of_matrix else new)
    if getattr(thing, "_gap_model", None) is not None:
        seen["fill"] = thing.fill(with_gaps(REST))
    if hasattr(thing, "update") and not getattr(thing, "orthogonal", False):
        B = thing.update(np.resize(REST, (15, thing.matrix.shape[1] or 1))).matrix
        if isinstance(thing, sl.FrequentDirections):  # Its rows have arbitrary signs.
            seen["matrix"], B = seen["matrix"].T @ seen["matrix"], B.T @ B
        seen["updated"] = B
    return {name: plain(value) for name, value in seen.items() if value is not None}


def plain(value):
    array = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    return array.astype(str) if array.dtype == object else array


if __name__ == "__main__":
    for folder, examples in VERSIONS.items():
        folder.mkdir(exist_ok=True)
        for name, make in examples.items():
            if not (folder / f"{name}.npz").exists():
                sl.save(thing := make(), folder / f"{name}.npz")
                np.savez_compressed(folder / f"{name}.expected.npz", **observe(thing))
