"""Spectral embedding through landmarks."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.checks import check_integer
from sketchlin._linalg.display import Summarized
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.threads import single_threaded_blas
from sketchlin._linalg.types import Array, DType, Matrix, Rows, Seed, epsilon
from sketchlin._operands import Block, Operand, as_operand, show_progress
from sketchlin._operands.signs import column_signs
from sketchlin.kernels.functions import as_points, block_rows
from sketchlin.spectral.affinity import Landmarks
from sketchlin.spectral.model import checked_points, fit_landmarks


@dataclass(frozen=True, repr=False, eq=False)
class EmbeddingResult(Summarized):
    """Coordinates in which linked points lie close together, from `spectral_embedding`.

    Attributes
    ----------
    embedding : ndarray of shape (n, rank)
        The columns are uncorrelated, with mean 0 and variance 1; with `gamma`, each point counts
        in proportion to its degree. Columns beyond what the distinct points can fill are zero. In
        each, the first entry within 1% of the largest magnitude is positive. A Dask array if the
        data was one.
    eigenvalues : ndarray of shape (rank,)
        Of the normalised affinity, in descending order, without the leading 1. Each value near 1
        marks one more well-separated cluster.
    """

    embedding: Rows
    eigenvalues: Array
    _landmarks: Landmarks
    _vectors: Array

    def transform(self, X: Matrix, *, progress: bool = False) -> Rows:
        """Place new points among the fitted ones.

        Parameters
        ----------
        X : matrix of shape (p, d)
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        ndarray of shape (p, rank)
            For the fitted points, `embedding`. A Dask array if `X` is one.
        """
        points = as_points(X, width=self._landmarks.points.shape[1])
        landmarks, vectors, dtype = self._landmarks, self._vectors, self.eigenvalues.dtype
        closeness = landmarks.closeness(_tolerance(dtype))

        def fill(block: Block, _: int, out: Array) -> None:
            out[...] = landmarks.affinity(closeness(block))[0] @ vectors

        with show_progress(progress, "transform"):
            rows = block_rows(points, len(vectors))
            return points.map_rows(fill, vectors.shape[1], dtype, rows=rows)

    def _summary(self) -> dict[str, object]:
        return {
            "shape": self.embedding.shape,
            "size": len(self._vectors),
            "gamma": self._landmarks.gamma,
            "eigenvalues": self.eigenvalues,
        }


def spectral_embedding(
    X: Matrix,
    rank: int = 2,
    *,
    size: int | None = None,
    gamma: float | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> EmbeddingResult:
    """Embed points by the leading eigenvectors of their normalised affinity (Laplacian eigenmaps).

    The eigenproblem is solved on a graph of `size` landmarks and extended to each point through
    its affinities to them. That takes two passes over `X`, O(n size d) time and O(n rank) memory.

    Parameters
    ----------
    X : matrix of shape (n, d)
        Real points as rows: dense, sparse, a DataFrame, on disk or a Dask array. Distance is
        Euclidean, so put the columns in comparable units.
    rank : int, default 2
        The number of coordinates, less than n. The constant eigenvector is left out.
    size : int, optional
        The number of landmarks; more resolve finer structure. By default 256 for up to 16 columns
        and 512 for more, and at least ``8 * rank``. At most n are used.
    gamma : float, optional
        By default each point is linked to its few nearest landmarks, so the bandwidth follows the
        local density and the units of `X` do not matter. With `gamma`, the affinity is
        exp(−γ‖x − y‖²); if also ``size >= n``, the result is exact for that graph.
    rng : None, int, SeedSequence or Generator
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
    points = checked_points(X)
    if points.shape[0] == 1:
        raise ValueError("X has 1 sample, and an embedding needs at least 2; pass more rows.")
    rank = check_integer("rank", rank, most=points.shape[0] - 1)
    # The coordinates are held in double precision too, until they are standardized.
    both = np.dtype((np.void, 8 + points.dtype.itemsize))
    points.check_output_fits(rank, both, "ask for a smaller rank, or pass a Dask array")
    generator, tolerance = as_generator(rng), _tolerance(points.dtype)
    with show_progress(progress, "spectral_embedding"), single_threaded_blas():
        model = fit_landmarks(points, rank, size, gamma, generator, tolerance)
        landmarks, closeness = model.landmarks, model.landmarks.closeness(tolerance)
        vectors = np.column_stack([np.ones(len(model.vectors)), model.vectors])

        # The constant column is known, so its place holds the degree.
        def extend(block: Block, _: int, out: Array) -> None:
            shares, degrees = landmarks.affinity(closeness(block))
            out[:, 1:], out[:, 0] = shares @ vectors[:, 1:], degrees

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


def _tolerance(dtype: DType) -> float:
    """The error allowed in squared distances, in units of the bandwidth."""
    return 1e-5 if dtype == np.float32 else 1e-9


def _standardizing(raw: Operand, rank: int, dtype: DType) -> Array:
    """Gram-Schmidt on (1, extended vectors) in the degree-weighted mean, as a matrix to apply."""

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
        # The vectors have unit variance on the landmarks, so far less is only rounding error.
        if variance > max((100 * epsilon(dtype)) ** 2, 1e-10 * gram[index, index]):
            basis[:, index] = column / np.sqrt(variance)
    return basis[:, 1:]
