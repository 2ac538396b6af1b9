"""The Nyström approximation of a kernel matrix or a positive semidefinite matrix."""

import math
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np

from sketchlin._linalg.checks import check_choice, check_finite, check_fits_in_memory, check_integer
from sketchlin._linalg.seeds import as_generator, check_rng, gaussian
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, Matrix, Rows, Seed, double_dtype, epsilon
from sketchlin._operands import Block, Operand, as_operand, blocks, show_progress
from sketchlin.kernels.distances import row_squares
from sketchlin.kernels.functions import Columns, block_rows
from sketchlin.kernels.hermitian import Hermitian, as_hermitian
from sketchlin.kernels.kernel_matrix import KernelOperand
from sketchlin.kernels.landmarks import choose_landmarks
from sketchlin.kernels.nystrom_features import (
    FeatureMap,
    check_residual,
    cholesky_weights,
    indefinite,
    leading_eigenpairs,
    multiplier,
    truncated_weights,
    weighted_columns,
)
from sketchlin.kernels.nystrom_result import NystromResult
from sketchlin.lowrank.fitted import DecompositionSketch

LandmarkChoice: TypeAlias = str | Sequence[int] | Array

_METHODS = ("rpcholesky", "uniform", "gaussian")
_TRACE_PROBES = 32


def nystrom(
    K: Matrix,
    size: int | None = None,
    *,
    rank: int | None = None,
    landmarks: LandmarkChoice = "rpcholesky",
    rng: Seed = None,
    progress: bool = False,
) -> NystromResult:
    """Approximate a positive semidefinite matrix from a few of its columns.

    With columns C and their crossing W, the approximation is C W⁺ Cᴴ. It takes O(n size²) time.

    Parameters
    ----------
    K : KernelMatrix or matrix of shape (n, n)
        Hermitian and positive semidefinite, real or complex. The column methods read only the
        diagonal, the chosen columns and small blocks among candidates, so they find asymmetry,
        negative eigenvalues and NaN only there. Negative eigenvalues at the level of rounding
        count as zero.
    size : int
        The number of landmarks, at most n. Raise it until ``trace_error`` is small enough. It may
        be left out if `landmarks` gives the indices.
    rank : int, optional
        Keep only this many components, found by a randomized decomposition of a size×size matrix.
        The n×size columns are then never held at once, except by ``"gaussian"``.
    landmarks : {"rpcholesky", "uniform", "gaussian"} or array of int, default "rpcholesky"
        Randomly pivoted Cholesky draws each landmark where the error remains, so it finds small
        clusters that ``"uniform"`` misses. ``"gaussian"`` takes random combinations of all the
        columns: it reads all of K, and is the only choice for a `LinearOperator`.
    rng : None, int, SeedSequence or Generator
    progress : bool, default False
        Show a progress bar. The factor is then computed at once, under the bar.

    Returns
    -------
    NystromResult
        With `factor`, `eigenvalues`, `eigenvectors`, `landmarks`, `trace_error`, `transform` and
        `solve`.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> X = np.random.default_rng(0).standard_normal((5000, 2))
    >>> a = sl.nystrom(sl.KernelMatrix(X), 100, rng=0)
    >>> a.factor.shape, a.trace_error < 1e-4
    ((5000, 100), True)
    >>> np.allclose(a.transform(X[:3]), a.factor[:3])
    True
    """
    size, rank, landmarks = _checked_options(size, rank, landmarks)
    generator = as_generator(rng)
    operand = as_operand(K, "K")
    _check_against_matrix(operand, size, landmarks)
    with show_progress(progress, "nystrom"):
        entries = as_hermitian(operand)
        if isinstance(landmarks, str) and landmarks == "gaussian":
            result = _from_gaussian_sketch(operand, entries, size, rank or size, generator)
        elif entries is not None:
            result = _from_columns(entries, size, rank or size, landmarks, generator, progress)
        else:
            raise TypeError(
                "K is a LinearOperator, whose diagonal and columns cannot be read; "
                'pass landmarks="gaussian".'
            )
    if isinstance(factor := vars(result)["factor"], np.ndarray):
        source = operand.points if isinstance(operand, KernelOperand) else operand
        result.factor = source.as_rows(factor)
    return result


class Nystrom(DecompositionSketch[NystromResult]):
    """The Nyström approximation U diag(λ) Uᴴ as a sketch, with B = diag(λ) Uᴴ.

    Parameters
    ----------
    size, rank, landmarks, rng
        As for `nystrom`.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> K = sl.KernelMatrix(np.random.default_rng(0).standard_normal((500, 2)))
    >>> sketch = sl.Nystrom(60, rng=0).fit(K)
    >>> sketch.matrix.shape, sketch.error(K) < 1e-3
    ((60, 500), True)
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        rank: int | None = None,
        landmarks: LandmarkChoice = "rpcholesky",
        rng: Seed = None,
    ) -> None:
        self._size, self._rank, self._landmarks = _checked_options(size, rank, landmarks)
        self._rng = check_rng(rng)

    def fit(self, A: Matrix, *, progress: bool = False) -> Self:
        """Forget everything, then approximate `A`: a `KernelMatrix` or a semidefinite matrix."""
        with show_progress(progress, "Nystrom"):
            result = nystrom(
                A, self._size, rank=self._rank, landmarks=self._landmarks, rng=self._rng
            )
            _ = result.factor  # A fitted sketch must not depend on the data any longer.
        self._result = result
        return self

    @property
    def size(self) -> int:
        """The number of landmarks."""
        return self._size

    @property
    def n_rows(self) -> int:
        """The order of the fitted matrix, or 0."""
        return 0 if self._result is None else self._result._order

    @property
    def matrix(self) -> Array:
        """B = diag(λ) Uᴴ, of shape (rank, n)."""
        if self._result is None:
            return np.empty((0, 0))
        B: Array = self.result.eigenvalues[:, None] * adjoint(np.asarray(self.result.eigenvectors))
        return B

    def _summary(self) -> dict[str, object]:
        options = {"size": self._size, "rank": self._rank, "landmarks": self._landmarks}
        return {**options, "n_rows": self.n_rows}


def _from_columns(
    K: Hermitian,
    size: int,
    rank: int,
    landmarks: str | Array,
    generator: np.random.Generator,
    eager: bool,
) -> NystromResult:
    n = K.points.shape[0]
    diagonal, largest, mean = _diagonal(K)
    pivoted = isinstance(landmarks, str) and landmarks == "rpcholesky"
    if not isinstance(landmarks, str):
        indices = landmarks.copy()
    elif pivoted:
        indices = choose_landmarks(K, diagonal, largest, size, generator)
    else:
        indices = generator.choice(n, size, replace=False)

    chosen = K.points.take_rows(indices)
    W = K.entries.against(chosen)(chosen)
    if rank < size and not pivoted:
        pivots, weights = np.arange(size), truncated_weights(W, rank, generator)
    else:
        pivots, weights = cholesky_weights(W)
    columns = K.entries.against(chosen[pivots])
    weights = _best_part(K.points, columns, weights, rank, mean, generator)

    def factor() -> Rows:
        return weighted_columns(K.points, columns, weights)

    if K.kernel is None:
        features = FeatureMap(weights, n, indices=indices[pivots])
    else:
        features = FeatureMap(weights, K.points.shape[1], K.kernel, chosen[pivots])
    result = NystromResult(indices, n, mean, features, factor)
    if K.kernel is None or callable(K.kernel.function):
        # Nothing vouches for such a matrix, and only the factor shows whether it is indefinite.
        result.factor = K.points.keep(result.factor)
        _check_factor(result.factor, diagonal, largest)
    elif eager:
        result.factor = K.points.keep(result.factor)
    return result


def _from_gaussian_sketch(
    operand: Operand, K: Hermitian | None, size: int, rank: int, generator: np.random.Generator
) -> NystromResult:
    n, dtype = operand.shape[0], operand.dtype
    check_fits_in_memory("The sketch", (n, size), dtype, "choose a smaller size")
    sketch = np.linalg.qr(gaussian(generator, (n, size), dtype))[0]
    probes = gaussian(generator, (n, _TRACE_PROBES if K is None else 0), dtype)
    with np.errstate(invalid="ignore"):
        products = np.asarray(operand.times(adjoint(np.hstack([sketch, probes]))))
    check_finite(products, "K")
    W = adjoint(sketch) @ products[:, :size]
    pivots, weights = cholesky_weights(W)
    C = as_operand(products[:, pivots])
    weights = _best_part(C, blocks.to_dense, weights, rank, float(np.abs(W).max()), generator)
    factor = weighted_columns(C, blocks.to_dense, weights)
    features = FeatureMap(sketch[:, pivots] @ weights, n)
    if K is None:
        mean = _estimated_mean_diagonal(factor, probes, products[:, size:])
        return NystromResult(None, n, mean, features, factor)
    diagonal, largest, mean = _diagonal(K)
    _check_factor(factor, diagonal, largest)
    if K.kernel is not None:
        points = K.points.take_rows(np.arange(n))
        features = FeatureMap(features.weights, points.shape[1], K.kernel, points)
    return NystromResult(None, n, mean, features, factor)


def _best_part(
    points: Operand,
    columns: Columns,
    weights: Array,
    rank: int,
    scale: float,
    generator: np.random.Generator,
) -> Array:
    """Weights for the best approximation of this `rank` to the full factor, in one pass.

    The leading eigenvectors of W would serve only if the landmarks were typical points.
    """
    if weights.shape[1] == rank:
        return weights
    used = int(weights.any(axis=0).sum())
    if used <= rank:
        return weights[:, :rank].copy()
    multiply = multiplier(weights[:, :used] / math.sqrt(scale))
    gram = points.sum_blocks(
        lambda block, _: blocks.gram(multiply(columns(block))), rows=block_rows(points, used // 2)
    )
    best: Array = weights[:, :used] @ leading_eigenpairs(gram, rank, generator)[1][:, :rank]
    return best.astype(weights.dtype)


def _diagonal(K: Hermitian) -> tuple[Rows, float, float]:
    """The diagonal as an n×1 array, its largest entry and its mean."""
    entries = K.entries

    def fill(block: Block, _: int, out: Array) -> None:
        out[:, 0] = entries.diagonal(block).real

    diagonal = K.points.keep(K.points.map_rows(fill, 1, np.float64))
    least, largest = float(diagonal.min()), float(diagonal.max())
    if least < -math.sqrt(epsilon(K.dtype)) * largest:
        raise indefinite(f"its diagonal has the negative entry {least:.3g}")
    return diagonal, largest, float((diagonal / (largest or 1)).mean()) * largest


def _check_factor(factor: Rows, diagonal: Rows, largest: float) -> None:
    captured = as_operand(factor).map_rows(
        lambda block, _, out: np.copyto(out[:, 0], row_squares(block)), 1, np.float64
    )
    check_residual(float((diagonal - captured).min()), largest, factor.dtype)


def _estimated_mean_diagonal(factor: Array, probes: Array, products: Array) -> float:
    """The factor's share is exact, so the probes' noise is relative to the residual alone."""
    wide = factor.astype(double_dtype(factor.dtype))
    whole = np.vdot(probes.astype(wide.dtype), products).real
    residual = (whole - blocks.squared_norm(adjoint(probes) @ wide)) / probes.shape[1]
    captured = blocks.squared_norm(wide)
    check_residual(residual, captured, factor.dtype)
    return (captured + max(float(residual), 0.0)) / len(factor)


def _checked_options(
    size: int | None, rank: int | None, landmarks: LandmarkChoice
) -> tuple[int, int | None, str | Array]:
    checked: str | Array
    if isinstance(landmarks, str):
        checked, size = check_choice("landmarks", landmarks, _METHODS), check_integer("size", size)
    else:
        checked = np.asarray(landmarks)
        if checked.ndim != 1 or checked.dtype.kind not in "iu" or not len(checked):
            raise TypeError(
                f"landmarks has shape {checked.shape} and dtype {checked.dtype}; pass a non-empty "
                f"list of row indices, or one of {', '.join(map(repr, _METHODS))}."
            )
        if size is not None and check_integer("size", size) != len(checked):
            raise ValueError(f"size={size}, but landmarks has {len(checked)} indices; omit size.")
        checked, size = checked.astype(np.intp), len(checked)
    return size, None if rank is None else check_integer("rank", rank, most=size), checked


def _check_against_matrix(operand: Operand, size: int, landmarks: str | Array) -> None:
    n = operand.shape[0]
    if operand.shape[1] != n:
        raise ValueError(
            f"K has shape {operand.shape}, which is not square; for points, pass KernelMatrix(X)."
        )
    check_integer("size", size, most=n)
    check_fits_in_memory("The landmarks' crossing", (size, size), "f8", "choose a smaller size")
    if not isinstance(landmarks, str) and (outside := (landmarks < 0) | (landmarks >= n)).any():
        raise ValueError(
            f"landmarks has the index {landmarks[outside][0]}; pass indices from 0 to {n - 1}."
        )
