"""A kernel matrix that is evaluated in blocks and never formed."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sketchlin._linalg.blocks import Block, cast
from sketchlin._linalg.row_norms import row_norms
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, DType, Matrix, epsilon, real_dtype
from sketchlin._operands import as_operand, forms
from sketchlin._operands.columns import as_names, check_columns_match
from sketchlin._operands.dispatch import as_columns, is_one_row
from sketchlin._operands.operand import Operand
from sketchlin._operands.row_source import Tally
from sketchlin._runtime.checks import check_choice, check_finite, check_integer, check_real
from sketchlin._runtime.display import Summarized
from sketchlin.kernels.distances import positive_median, typical_distance
from sketchlin.kernels.functions import (
    DISTANCE_KERNELS,
    KERNEL_NAMES,
    MOST_NU,
    Kernel,
    as_points,
    block_rows,
)
from sketchlin.kernels.products import cross_times, symmetric_times


class KernelMatrix(Summarized):
    """The n×n matrix of a kernel between all pairs of rows of `X`, evaluated only where needed.

    Pass it to `nystrom`, which evaluates a few columns, or to `solve`, `svd` or `eigh`, which
    evaluate all n² entries in blocks. So do ``K @ v`` and SciPy's ``aslinearoperator(K)``. `X` is
    neither copied nor changed: keep it unchanged, and its file open, while the matrix is in use.

    Parameters
    ----------
    X : matrix of shape (n, d)
        Real points as rows: dense, sparse, a DataFrame, on disk or a Dask array.
    kernel : str or callable, default "rbf"
        ``"rbf"`` is exp(−γ‖x − y‖²), ``"laplacian"`` is exp(−γ‖x − y‖₁), ``"polynomial"`` is
        (γ x·y + coef0)^degree, ``"linear"`` is x·y and ``"cosine"`` is x·y / (‖x‖‖y‖).
        ``"matern"`` is Matérn's kernel of r = √γ‖x − y‖, such as (1 + √3 r) exp(−√3 r) for ν = 1.5.
        A callable takes two blocks of a and b rows (CSR for sparse `X`) and returns an a×b array.
        It must be symmetric, and safe to call from several threads at once. The blocks are copies.
    gamma : float, optional
        γ, for the kernels that have it; a larger one makes the kernel more local and its spectrum
        flatter. By default γ‖x − y‖², γ‖x − y‖₁ or γ‖x‖² has median 1 over a fixed sample of `X`,
        so that the matrix does not depend on the units of `X`.
    length_scale : float or array of shape (d,), optional
        ℓ, in place of `gamma`, for all columns or for each. With u = (x − y)/ℓ, ``"rbf"`` is
        exp(−‖u‖²/2), ``"laplacian"`` is exp(−‖u‖₁), and ``"matern"`` has r = ‖u‖.
    nu : float, optional
        The smoothness ν of ``"matern"``, up to 50; by default 1.5. All values but 0.5, 1.5 and 2.5
        need a Bessel function, which is far slower.
    degree : int, default 3
    coef0 : float, default 1.0
        For the polynomial kernel. `coef0` is at least 0, which keeps it positive semidefinite.

    Attributes
    ----------
    shape : tuple of int
        (n, n).
    dtype : dtype
        float32 for float32 or float16 points, otherwise float64.
    gamma : float or None
        The γ in use; None for a kernel that has none, and with a length scale for each column.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> X = np.random.default_rng(0).standard_normal((100_000, 3))
    >>> K = sl.KernelMatrix(X, "rbf", gamma=0.1)
    >>> K.shape
    (100000, 100000)
    >>> sl.nystrom(K, 50, rng=0).trace_error < 0.01
    True
    """

    def __init__(
        self,
        X: Matrix,
        kernel: str | Callable[[Block, Block], Array] = "rbf",
        *,
        gamma: float | None = None,
        length_scale: float | Sequence[float] | Array | None = None,
        nu: float | None = None,
        degree: int = 3,
        coef0: float = 1.0,
    ) -> None:
        if not callable(kernel):
            check_choice("kernel", kernel, KERNEL_NAMES)
        degree = check_integer("degree", degree)
        coef0 = check_real("coef0", coef0, include_low=True)
        self._points = as_points(X)
        if kernel == "matern":
            nu = check_real("nu", 1.5 if nu is None else nu, high=MOST_NU, include_high=True)
        elif nu is not None:
            raise ValueError(f"nu={nu!r} has no effect on kernel={kernel!r}; leave it out.")
        lengths = None
        if length_scale is not None:
            gamma, lengths = _from_length_scale(length_scale, kernel, gamma, self._points)
        elif kernel in (*DISTANCE_KERNELS, "polynomial"):
            given = gamma is not None
            gamma = check_real("gamma", gamma) if given else _default_gamma(self._points, kernel)
        elif gamma is not None:
            raise ValueError(f"gamma={gamma!r} has no effect on kernel={kernel!r}; leave it out.")
        self._kernel = Kernel(kernel, gamma, degree, coef0, nu, lengths)

    @classmethod
    def _of(cls, points: Operand, kernel: Kernel) -> Self:
        """From parts that have been checked."""
        matrix = object.__new__(cls)
        matrix._points, matrix._kernel = points, kernel
        return matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self._points.shape[0], self._points.shape[0]

    @property
    def dtype(self) -> DType:
        return self._points.dtype

    @property
    def gamma(self) -> float | None:
        return self._kernel.gamma if self._kernel.length_scale is None else None

    def __matmul__(self, v: Matrix) -> Array:
        """``K @ v`` for a vector or an n×m matrix, evaluated in the finer of the two precisions."""
        columns = as_columns(v, "v")
        if columns.shape[0] != self.shape[0]:
            raise ValueError(f"v has {columns.shape[0]} rows; pass {self.shape[0]}, as K has.")
        product = self._as_operand().times(forms.dense(columns).conj().T)
        return product[:, 0] if is_one_row(v) else product

    def __rmatmul__(self, v: Matrix) -> Array:
        return (self @ np.transpose(v)).T

    # SciPy's operators look for these names, and NumPy leaves `v @ K` to us only without ufuncs.
    matvec = rmatvec = rmatmat = __matmul__
    __array_ufunc__ = None

    def cross(self, X: Matrix) -> LinearOperator:
        """The kernel between new points and these, evaluated in blocks for each product.

        Parameters
        ----------
        X : matrix of shape (p, d)

        Returns
        -------
        scipy.sparse.linalg.LinearOperator of shape (p, n)
            ``K.cross(X) @ weights`` gives the predictions of a kernel regression.
        """
        points = self._points
        new = as_points(X, width=points.shape[1], names=points.column_names)
        forward = functools.partial(_cross_product, self._kernel, new, points)
        backward = functools.partial(_cross_product, self._kernel, points, new)
        shape, dtype = (new.shape[0], points.shape[0]), np.result_type(new.dtype, points.dtype)
        return LinearOperator(shape, forward, backward, forward, dtype, backward)

    def _as_operand(self) -> "KernelOperand":
        return KernelOperand(self._points, self._kernel)

    def _summary(self) -> dict[str, object]:
        function = self._kernel.function
        name = getattr(function, "__name__", function)
        given = {"nu": self._kernel.nu, "length_scale": self._kernel.length_scale}
        facts = {"shape": self.shape, "kernel": name, "gamma": self.gamma, "dtype": self.dtype}
        return facts | {key: value for key, value in given.items() if value is not None}


def _from_length_scale(
    given: object, kernel: object, gamma: float | None, points: Operand
) -> tuple[float, Array | None]:
    """γ, and the columns' lengths if γ cannot stand for them."""
    if kernel not in DISTANCE_KERNELS:
        raise ValueError(f"length_scale has no effect on kernel={kernel!r}; leave it out.")
    if gamma is not None:
        raise ValueError(f"gamma={gamma!r} and length_scale both set the scale; pass one of them.")
    values, width = np.asarray(given), points.shape[1]
    if values.shape not in ((), (1,), (width,)):
        raise ValueError(f"length_scale has shape {values.shape}; pass 1 or {width} numbers.")
    if values.size > 1 and hasattr(given, "keys"):  # A Series, such as X.std().
        names = as_names(given.keys())
        check_columns_match(width, names, width, points.column_names, "length_scale")
    # Within these limits, γ is in range.
    lengths = [check_real("length_scale", x, low=1e-150, high=1e150) for x in values.flat]
    gamma = 0.5 if kernel == "rbf" else 1.0
    if len(lengths) > 1:
        return gamma, np.array(lengths)
    return gamma / lengths[0] ** (1 if kernel == "laplacian" else 2), None


def _cross_product(kernel: Kernel, rows: Operand, points: Operand, v: Array) -> Array:
    V = forms.dense(as_columns(v, "v"))
    return cross_times(kernel, rows, points, V)


# A strip of rows has at most this many entries, 32 MiB, unless it has only the fewest rows.
_STRIP_ENTRIES = 2**22


class KernelOperand(Operand):
    # Every pass evaluates the kernel afresh, and no working copy may be made.
    residence = "storage"

    def __init__(self, points: Operand, kernel: Kernel, tally: Tally | None = None) -> None:
        super().__init__((points.shape[0], points.shape[0]), points.dtype, tally)
        self.points, self.kernel, self.reads_files = points, kernel, points.reads_files

    def read(self, start: int, stop: int) -> Array:
        return self._rows_of(self.points.read(start, stop))

    def take_rows(self, indices: Array) -> Array:
        return self._rows_of(self.points.take_rows(indices))

    def diagonal(self) -> Array:
        kernel = self.kernel
        entries = self.points.map_rows(
            lambda block, _, out: np.copyto(out, kernel.diagonal(block)), None, self.dtype
        )
        return np.asarray(entries)

    def times(self, Vh: Array, precision: DType | None = None, *, name: str | None = None) -> Array:
        self.tally.passes += 1
        dtype = np.result_type(self.dtype, Vh.dtype)
        V = np.ascontiguousarray(Vh.conj().T, precision or dtype)
        if self.points.residence == "memory":
            product = symmetric_times(self.kernel, self.points, V, real_dtype(V.dtype))
        else:
            product = cross_times(self.kernel, self.points, self.points, V)
        return product.astype(dtype, copy=False)

    def product(self, precision: DType, *, hold: bool) -> Callable[[Array], Array]:
        """V ↦ KV for an iteration, from points in memory. It may `hold` the tiles for its life."""
        tiles: dict[tuple[int, int], Array] | None = {} if hold else None
        return lambda V: symmetric_times(
            self.kernel, self.points, V.astype(precision, order="C"), precision, tiles
        )

    def adjoint(self) -> Operand:
        return self

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        # Each strip costs a pass over the points, so it is taller than a block of a stored matrix.
        most = max(16, min(256, _STRIP_ENTRIES // self.shape[0]))
        return super().row_ranges(min(rows or most, most))

    def _rows_of(self, chosen: Block) -> Array:
        columns, count = self.kernel.against(chosen), chosen.shape[0]
        strip = self.points.map_rows(
            lambda block, _, out: np.copyto(out, columns(block)),
            count,
            self.dtype,
            rows=block_rows(self.points, count),
        )
        return np.asarray(strip).T


# A kernel of up to this order is formed at once, since it will be factored anyway.
_MOST_FORMED = 1500
# Subtracting points is slow for long rows, so it must save this many roundings for each column.
_ROUNDINGS_SAVED = 16


def at_hand(K: Operand, error: float) -> Operand:
    """A kernel gets its points into memory, in double precision if it is built in.

    A small shift magnifies the entries' errors, so those are brought toward `error`.
    """
    if not isinstance(K, KernelOperand):
        return K
    points = forms.loaded(K.points)
    if not callable(K.kernel.function):
        points = cast(points, np.dtype(np.float64))
    error = max(error, _ROUNDINGS_SAVED * points.shape[1] * epsilon(np.dtype(np.float64)))
    K = KernelOperand(as_operand(points, "X"), replace(K.kernel, error=min(K.kernel.error, error)))
    return as_operand(forms.dense(K)) if K.shape[0] <= _MOST_FORMED else K


def is_built_in_kernel(K: Operand) -> bool:
    """Then K is symmetric by its formula, and needs no test."""
    return isinstance(K, KernelOperand) and not callable(K.kernel.function)


def whole_matrix(kernel: Kernel, points: Block) -> Array:
    """The kernel between all pairs of `points`, as a new array."""
    if not callable(kernel.function):
        K = KernelOperand(as_operand(points, "X"), kernel)
        return forms.dense(K).T  # Symmetric, and in C order this way.
    check_finite(points, "X")
    own = points.copy()  # The function may write to it.
    # Given the same object twice, scikit-learn's functions evaluate each pair in one order only.
    values = np.asarray(kernel.function(own, own), points.dtype)
    check_finite(values, "The output of kernel")
    return values


# Enough points for a median to within a few percent.
_GAMMA_SAMPLE = 512


def _default_gamma(points: Operand, kernel: object) -> float:
    n = points.shape[0]
    sample = points.take_rows(as_generator(0).choice(n, min(n, _GAMMA_SAMPLE), replace=False))
    check_finite(sample, "X")
    if kernel == "polynomial":
        length = positive_median(row_norms(sample))
    else:
        length = typical_distance(sample, 1 if kernel == "laplacian" else 2)
    gamma = 1 / length if kernel == "laplacian" else 1 / length / length
    if not np.finfo(float).tiny < gamma < math.inf:
        raise ValueError(
            f"X has a scale of {length:.3g}, which puts gamma out of range; rescale X."
        )
    return gamma
