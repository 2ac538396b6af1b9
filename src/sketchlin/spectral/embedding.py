"""Spectral embedding of points or of a graph: the leading solutions of W v = λ D v.

Through landmarks, the steps are those of Li, Lian, Kwok and Lu (2011): solve on the landmarks,
extend to the points in blocks, and orthogonalise with k×k work.
"""

from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, DType, Matrix, Rows, Seed, epsilon
from sketchlin._operands import Block, Operand, as_operand
from sketchlin._operands.columns import Names
from sketchlin._operands.signs import column_signs
from sketchlin._runtime.checks import check_integer
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import Result
from sketchlin._runtime.threads import single_threaded_blas
from sketchlin.kernels.functions import as_points, block_rows
from sketchlin.spectral.affinity import Landmarks
from sketchlin.spectral.graph import Nodes
from sketchlin.spectral.graph_cuts import GraphCuts, cut_graph
from sketchlin.spectral.model import fit_landmarks
from sketchlin.spectral.neighbours import TILE, Neighbours
from sketchlin.spectral.options import Linking, checked_input


@dataclass(frozen=True, repr=False, eq=False)
class EmbeddingResult(Result):
    """Coordinates in which linked points lie close together, from `spectral_embedding`.

    Attributes
    ----------
    embedding : ndarray of shape (n, rank)
        The columns are uncorrelated, with mean 0 and variance 1; with `gamma` or a graph, each
        point counts in proportion to its degree. Columns beyond what the distinct points can fill
        are zero. In each, the first entry within 1% of the largest magnitude is positive. A Dask
        array if the data was one.
    eigenvalues : ndarray of shape (rank,)
        Of the normalised affinity, in descending order, without the leading 1. Each value near 1
        marks one more well-separated cluster.
    """

    embedding: Rows
    eigenvalues: Array
    _landmarks: Landmarks | None
    #: One row for each landmark, or without landmarks for each node of `_graph`.
    _vectors: Array
    _graph: Neighbours | Nodes | None = None
    _column_names: Names = None

    def transform(self, X: Matrix, *, progress: bool = False) -> Rows:
        """Place new points among the fitted ones.

        Parameters
        ----------
        X : matrix of shape (p, d) or (p, n)
            With the fitted columns. After ``affinity="precomputed"``, the affinities of the new
            nodes to the fitted ones.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        ndarray of shape (p, rank)
            For the fitted points, `embedding`; after "precomputed", to the solver's accuracy, and
            zero where the eigenvalue is; after "neighbors", all copies of a point get the row of
            one of them. A Dask array if `X` is one.
        """
        landmarks, vectors, dtype = self._landmarks, self._vectors, self.eigenvalues.dtype
        fitted = landmarks or self._graph
        assert fitted is not None
        points = as_points(X, width=fitted.width, names=self._column_names)
        if isinstance(fitted, Landmarks):
            extend = fitted.extension(vectors, _distance_tolerance(dtype))
            rows = block_rows(points, len(vectors))
        else:
            extend = fitted.extension(vectors, self.eigenvalues)
            rows = min(TILE, block_rows(points, 1))

        def fill(block: Block, _: int, out: Array) -> None:
            if len(out):
                out[...] = extend(block)

        with show_progress(progress, "transform"):
            return points.map_rows(fill, vectors.shape[1], dtype, rows=rows)

    def _summary(self) -> dict[str, object]:
        facts: dict[str, object] = {"affinity": "precomputed"}
        if self._landmarks is not None:
            facts = {"size": len(self._vectors), "gamma": self._landmarks.gamma}
        elif isinstance(self._graph, Neighbours):
            facts = {"affinity": "neighbors", "n_neighbors": self._graph.count}
        return {"shape": self.embedding.shape, **facts, "eigenvalues": self.eigenvalues}


# The relative error allowed in 1 − λ, for a graph; the docstring promises it.
_GRAPH_TOLERANCE = 1e-3


def spectral_embedding(
    X: Matrix,
    rank: int = 2,
    *,
    affinity: str = "landmarks",
    n_neighbors: int = 15,
    size: int | None = None,
    gamma: float | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> EmbeddingResult:
    """Embed points by the leading eigenvectors of their normalised affinity (Laplacian eigenmaps).

    By default the eigenproblem is solved on a graph of `size` landmarks, and extended to each point
    through its affinities to them. That takes two passes over `X`, O(n size d) time and O(n rank)
    memory. Outliers get no landmark, and lie among the points nearest to them.

    Parameters
    ----------
    X : matrix of shape (n, d) or (n, n)
        Real points as rows: dense, sparse, a DataFrame, on disk or a Dask array. Distance is
        Euclidean, so put the columns in comparable units. With ``affinity="precomputed"``, the
        weights of a graph, symmetric and not negative; the diagonal counts as loops.
    rank : int, default 2
        The number of coordinates, less than n. The constant eigenvector is left out.
    affinity : {"landmarks", "neighbors", "precomputed"}, default "landmarks"
        "neighbors" links each point to its exact nearest neighbours. It holds the points in memory
        and, beyond 10 columns, takes O(n² d) time. With it or "precomputed", each 1 − λ is found
        to 0.1%. Isolated nodes, a tiny connected component, and more than ``rank + 1`` of them, get
        a warning. Isolated nodes, and surplus components of under about 2%, lie at the origin.
    n_neighbors : int, default 15
        With "neighbors": how many other points each is linked to, less than n.
    size : int, optional
        The number of landmarks; more resolve finer structure. By default ``128 * (rank + 1)``
        up to 512, or 512 beyond 16 columns, and at least ``8 * rank``. At most n are used.
    gamma : float, optional
        By default each point is linked to its few nearest landmarks, so the bandwidth follows the
        local density and the units of `X` do not matter. With `gamma`, the affinity is
        exp(−γ‖x − y‖²); if also ``size >= n``, the result is exact for that graph.
    rng : None, int, SeedSequence, Generator or RandomState
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    EmbeddingResult
        With `embedding`, `eigenvalues` and `transform`.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> t = np.linspace(1, 12, 3000)
    >>> spiral = np.column_stack([t * np.cos(t), t * np.sin(t)])
    >>> e = sl.spectral_embedding(spiral, 2, rng=0)
    >>> bool(abs(np.corrcoef(e.embedding[:, 0], t)[0, 1]) > 0.9)  # It unrolls the spiral.
    True
    >>> np.allclose(e.transform(spiral[:5]), e.embedding[:5])
    True
    """
    points, linking = checked_input(X, affinity, n_neighbors, size, gamma)
    if points.shape[0] == 1:
        raise ValueError("X has 1 sample, and an embedding needs at least 2; pass more rows.")
    rank = check_integer("rank", rank, most=points.shape[0] - 1)
    generator = as_generator(rng)
    with show_progress(progress, "spectral_embedding"):
        if linking.affinity == "landmarks":
            result = _through_landmarks(points, rank, linking, generator)
        else:
            result = _of_graph(
                points, rank, cut_graph(points, linking, rank, _GRAPH_TOLERANCE, generator)
            )
    return replace(result, _column_names=points.column_names)


def _of_graph(data: Operand, rank: int, cuts: GraphCuts) -> EmbeddingResult:
    """The result for a graph, padded with zero columns if it has fewer than `rank` cuts."""
    padding = 0, rank - len(cuts.eigenvalues)
    vectors = np.pad(cuts.vectors, ((0, 0), padding))
    vectors = (vectors * column_signs(as_operand(vectors))).astype(data.dtype)
    lowest = cuts.eigenvalues.min(initial=0)
    eigenvalues = np.pad(cuts.eigenvalues, padding, constant_values=lowest).astype(data.dtype)
    # The result must not change with the user's array, nor `transform` with the embedding.
    found = cuts.neighbours
    graph = Nodes(len(vectors)) if found is None else replace(found, points=found.points.copy())
    return EmbeddingResult(data.as_rows(vectors.copy()), eigenvalues, None, vectors, graph)


def _through_landmarks(
    points: Operand, rank: int, linking: Linking, generator: np.random.Generator
) -> EmbeddingResult:
    # The coordinates are held in double precision too, until they are standardized.
    both = np.dtype((np.void, 8 + points.dtype.itemsize))
    points.check_output_fits(rank, both, "ask for a smaller rank, or pass a Dask array")
    tolerance = _distance_tolerance(points.dtype)
    with single_threaded_blas():
        model = fit_landmarks(points, rank, linking, generator, tolerance)
        landmarks = model.landmarks
        minus_d2 = landmarks.negative_squared_distances(tolerance)
        vectors = np.column_stack([np.ones(len(model.vectors)), model.vectors])

        # The first column of Z V is all ones, so the degrees are stored there instead.
        def extend(block: Block, _: int, out: Array) -> None:
            Z, degrees = landmarks.affinity(minus_d2(block))
            out[:, 1:], out[:, 0] = Z @ vectors[:, 1:], degrees

        rows = block_rows(points, len(vectors))
        raw = as_operand(points.keep(points.map_rows(extend, vectors.shape[1], "f8", rows=rows)))
        mixing = _standardizing(raw, rank, points.dtype)
        embedding = raw.keep(
            raw.map_rows(
                lambda block, _, out: np.add(block[:, 1:] @ mixing[1:], mixing[0], out=out),
                rank,
                points.dtype,
            )
        )
        signs = column_signs(as_operand(embedding))
        embedding *= signs.astype(points.dtype)
    eigenvalues = np.zeros(rank, points.dtype)
    eigenvalues[: len(model.eigenvalues)] = np.maximum(model.eigenvalues, 0)
    return EmbeddingResult(embedding, eigenvalues, landmarks, vectors @ mixing * signs)


def _distance_tolerance(dtype: DType) -> float:
    """The error allowed in squared distances, in units of the bandwidth."""
    return 1e-5 if dtype == np.float32 else 1e-9


# The vectors have unit variance on the landmarks. A column is only rounding error if Gram-Schmidt
# leaves it a deviation of under so many eps, or under this share of its mean square.
_NOISE_EPSILONS = 100
_CANCELLED_SHARE = 1e-10


def _standardizing(raw: Operand, rank: int, dtype: DType) -> Array:
    """The matrix M for which the columns of [1, Z V] M are uncorrelated, of mean 0 and variance 1.

    It is Gram-Schmidt, applied twice, in the mean weighted by degree. `raw` holds [degrees, Z V].
    """

    def moments(block: Array, _: int) -> Array:
        columns = np.column_stack([np.ones(len(block)), block[:, 1:]])
        product: Array = columns.T @ (columns * block[:, :1])
        return product

    gram = raw.sum_blocks(moments)
    gram /= gram[0, 0]
    basis = np.zeros((len(gram), rank + 1))
    for index, column in enumerate(np.eye(len(gram))):
        for _ in range(2):
            column = column - basis @ (basis.T @ (gram @ column))
        variance = column @ gram @ column
        noise = max((_NOISE_EPSILONS * epsilon(dtype)) ** 2, _CANCELLED_SHARE * gram[index, index])
        if variance > noise:
            basis[:, index] = column / np.sqrt(variance)
    return basis[:, 1:]
