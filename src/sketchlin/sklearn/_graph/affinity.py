"""The matrices of affinities that scikit-learn builds, and their Laplacian eigenvectors."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg import blocks
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.small import largest_entry_signs
from sketchlin._linalg.symmetry import exceeds_rounding, imbalance, symmetry_probe
from sketchlin._linalg.types import Array, Matrix, Seed
from sketchlin._operands import Block, Operand, as_operand, forms
from sketchlin._runtime.checks import check_finite, check_fits_in_memory, check_integer, check_real
from sketchlin.kernels.distances import decay
from sketchlin.kernels.kernel_matrix import whole_matrix
from sketchlin.lowrank.eigh import eigh
from sketchlin.sklearn._input import as_configured_csr, as_samples, check_all_finite, check_square
from sketchlin.sklearn._kernel.choice import KernelChoice
from sketchlin.sklearn._solver import tightest_tol
from sketchlin.spectral.graph import laplacian
from sketchlin.spectral.graph_cuts import cut_graph
from sketchlin.spectral.kmeans import membership
from sketchlin.spectral.neighbours import gather_neighbours
from sketchlin.spectral.options import Linking

BY_NEIGHBOURS = ("nearest_neighbors", "precomputed_nearest_neighbors")
PAIRWISE = ("precomputed", "precomputed_nearest_neighbors")
_KERNEL_FLOOR = decay(np.array([-np.inf]), np.dtype(np.float64))[0]


def neighbour_affinities(samples: Operand, affinity: str, n_neighbors: Any) -> Matrix:
    """(A + Aᵀ)/2, where A links each sample to its nearest ones, among which it is itself."""
    n = samples.shape[0]
    count = check_integer("n_neighbors", n_neighbors, most=n)
    if affinity in PAIRWISE:
        check_square(samples, "affinity")
        nearest = np.asarray(samples.map_rows(_nearest_stored, count, np.intp))
        chosen = membership(np.sort(nearest), n, np.full(nearest.shape, 0.5))
        links = chosen + chosen.T
    else:
        check_all_finite(samples)
        links = scipy.sparse.eye_array(n, format="csr")
        if count > 1:
            links = links + gather_neighbours(samples, count - 1).graph().read(0, n)
    return as_configured_csr(links.astype(samples.dtype, copy=False))


def _nearest_stored(block: Block, _: int, out: Array) -> None:
    """In a sparse matrix of distances, only stored entries count, zeros among them."""
    check_finite(block, "X")
    count = out.shape[1]
    if block.min() < 0:
        raise ValueError("X has negative distances; for affinities, pass affinity='precomputed'.")
    if isinstance(block, np.ndarray):
        out[...] = np.argpartition(block, count - 1, axis=1)[:, :count]
        return
    lengths = np.diff(block.indptr)
    if lengths.min() < count:
        raise ValueError(
            f"n_neighbors={count}, but a row of X holds only {lengths.min()} distances; lower it, "
            "or compute more neighbours."
        )
    order = np.lexsort((block.data, np.arange(len(lengths)).repeat(lengths)))
    out[...] = block.indices[order[block.indptr[:-1, None] + np.arange(count)]]


def kernel_affinities(samples: Operand, kernel: Any, arguments: dict[str, Any]) -> Array:
    n, remedy = samples.shape[0], "use affinity='nearest_neighbors' with few n_neighbors"
    choice = KernelChoice.of("affinity", kernel, arguments, samples)
    check_fits_in_memory("The affinity matrix", (2, n, n), "f8", remedy)
    points = blocks.cast(forms.loaded(samples), np.dtype(np.float64))
    affinities = whole_matrix(choice.kernel, points)
    if kernel in ("rbf", "laplacian"):  # Their floor would link a remote point to all others alike.
        affinities[affinities <= 2 * _KERNEL_FLOOR] = 0
    return affinities.astype(samples.dtype, copy=False)


def eigenvectors(affinities: Matrix, count: int, tol: float, seed: Seed) -> Array:
    """The first `count` solutions of W v = λ D v, the constant one among them, with VᵀDV = I."""
    graph = as_samples(affinities)
    check_square(graph, "affinity")
    if (held := forms.held(graph, graph.stored_entries)) is not None:
        check_finite(held, "X")
        if _is_directed(graph.mapped(_WithoutLoops())):
            warnings.warn(
                "Array is not symmetric, and will be converted to symmetric by average with its "
                "transpose.",
                stacklevel=3,
            )
            graph = as_operand((held + held.T) / 2)
    graph, tol = graph.mapped(_WithoutLoops()), max(tol, tightest_tol(graph.dtype))
    vectors = _signed_eigenvectors(graph, count, tol, seed)
    if vectors is None:
        vectors = _cuts(graph, count, tol, seed)
    vectors *= largest_entry_signs(vectors.T)
    return vectors


def _is_directed(graph: Operand) -> bool:
    """scikit-learn repairs such a graph, which the library would refuse."""
    n = graph.shape[0]
    probe = symmetry_probe(n)

    def term(block: Block, start: int) -> tuple[Array, Array]:
        block, norms = blocks.cast(block, probe.dtype), np.zeros(n)
        norms[start : start + block.shape[0]] = abs(block).sum(axis=1)
        return imbalance(block, start, probe), norms

    differences, norms = graph.sum_blocks(term)
    return bool(exceeds_rounding(abs(differences), norms).any())


def _signed_eigenvectors(graph: Operand, count: int, tol: float, seed: Seed) -> Array | None:
    """None unless some affinities are negative, as cosines can be, and every degree is positive."""
    if not graph.sum_blocks(lambda block, _: int(block.min() < 0)):
        return None
    degrees = np.asarray(graph.times(np.ones((1, graph.shape[0])), name="X"), np.float64)[:, 0]
    if degrees.min() <= 0:
        return None
    # The shift keeps the constant vector's eigenvalue from zero, where `tol` could not be met.
    matrix = laplacian(graph, degrees, 1.0)
    _, vectors = eigh(matrix, count, which="smallest", tol=tol, rng=seed)
    solutions: Array = vectors / np.sqrt(degrees)[:, None]
    return solutions


def _cuts(graph: Operand, count: int, tol: float, seed: Seed) -> Array:
    linking = Linking("precomputed", 0, None, None)
    cuts = cut_graph(graph, linking, count - 1, tol, as_generator(seed))
    if cuts.parts.min() == 0 < cuts.parts.max() < count:  # Of worse, `cut_graph` has warned.
        warnings.warn(
            f"The graph is not fully connected: its {cuts.parts.max() + 1} components take up "
            "as many eigenvectors. Add links if they should be joined.",
            stacklevel=4,
        )
    vectors = np.ones((graph.shape[0], count))
    vectors[:, 1:] = np.pad(cuts.vectors, ((0, 0), (0, count - 1 - cuts.vectors.shape[1])))
    volume = graph.sum_blocks(lambda block, _: float(block.sum(dtype=np.float64)))
    vectors /= (volume or 1) ** 0.5
    return vectors


def eigen_tolerance(eigen_tol: Any, default: float) -> float:
    if eigen_tol == "auto":
        return default
    return check_real("eigen_tol", eigen_tol, high=1.0, include_low=True)


class _WithoutLoops:
    """To scikit-learn, a node's affinity to itself is no part of its degree."""

    def __call__(self, block: Block, start: int) -> Block:
        rows = np.arange(block.shape[0])
        if isinstance(block, np.ndarray):
            block = block.copy()
            block[rows, start + rows] = 0
            return block
        is_link = block.indices != (start + rows).repeat(np.diff(block.indptr))
        return blocks.with_data(block, block.data * is_link)

    def adjoint(self) -> "_WithoutLoops":
        return self
