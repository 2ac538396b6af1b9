"""Kernel functions, evaluated between a block of rows and a fixed set of points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import scipy.special

from sketchlin._linalg.blocks import Block, cast, row_squares, with_data
from sketchlin._linalg.row_norms import row_norms
from sketchlin._linalg.types import Array, DType, Matrix
from sketchlin._operands.columns import Names, check_same_columns
from sketchlin._operands.dispatch import as_operand
from sketchlin._operands.operand import Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._runtime.checks import check_finite
from sketchlin.kernels.distances import (
    InnerProducts,
    NegativeSquaredDistances,
    decay,
    divide_rows,
    manhattan_distances,
)

DISTANCE_KERNELS = ("rbf", "laplacian", "matern")
KERNEL_NAMES = (*DISTANCE_KERNELS, "polynomial", "linear", "cosine")

# Maps a block of b points to a new b×m array: their entries in m columns of a kernel matrix.
Columns: TypeAlias = Callable[[Block], Array]

# A callable gives its diagonal only as part of square tiles, so those are kept small.
_DIAGONAL_TILE = 32
# The error allowed in γ‖x − y‖², which is the relative error of the entry.
_SINGLE_RBF_ERROR, _DOUBLE_RBF_ERROR = 1e-5, 1e-11


class Entries(Protocol):
    """Reads a Hermitian matrix whose rows and columns both stand for points."""

    def against(self, points: Block) -> Columns:
        """Prepare to read the columns of `points`."""

    def diagonal(self, block: Block) -> Array:
        """The diagonal entries of the points in `block`."""


@dataclass(frozen=True)
class Kernel:
    """A kernel function with its parameters."""

    function: str | Callable[[Block, Block], Array]
    gamma: float | None = None
    degree: int = 3
    coef0: float = 1.0
    #: The smoothness of a Matérn kernel.
    nu: float | None = None
    #: What each column is divided by, before γ applies.
    length_scale: Array | None = None
    #: The relative error allowed in an entry, in double precision.
    error: float = _DOUBLE_RBF_ERROR

    def against(self, points: Block, dtype: DType | None = None) -> Columns:
        """The values have this `dtype` and its accuracy; by default, those of the `points`."""
        check_finite(points, "X")
        dtype = points.dtype if dtype is None else dtype
        if self.function in ("rbf", "matern"):
            assert self.gamma is not None
            tolerance = _SINGLE_RBF_ERROR if dtype == np.float32 else self.error
            if self.nu is not None and self.nu < 1:  # Its cusp at 0 magnifies any cancellation.
                tolerance = 0.0
            length = 1 / math.sqrt(self.gamma)
            distances = NegativeSquaredDistances(self._in_lengths(points), length, tolerance)
            return functools.partial(self._from_distances, distances, dtype)
        if self.function == "laplacian" or callable(self.function):
            return functools.partial(self._pairwise, points, dtype)
        products = InnerProducts(self._scaled(cast(points, dtype)))
        return functools.partial(self._from_products, products)

    def diagonal(self, block: Block) -> Array:
        check_finite(block, "X")
        if self.function in DISTANCE_KERNELS:
            return np.ones(block.shape[0], block.dtype)
        if callable(self.function):
            starts = range(0, block.shape[0], _DIAGONAL_TILE)
            tiles = (block[start : start + _DIAGONAL_TILE] for start in starts)
            return np.concatenate([self.against(tile)(tile).diagonal() for tile in tiles])
        with np.errstate(over="ignore", invalid="ignore"):
            return self._finished(row_squares(self._scaled(block)))

    def most_rank(self, width: int) -> float:
        """The number of features that the kernel has, for points of this many columns."""
        if self.function == "polynomial":  # Monomials of one degree; coef0 adds a variable.
            variables = width + 1 if self.coef0 else width
            return math.comb(variables + self.degree - 1, self.degree)
        return width if self.function in ("linear", "cosine") else math.inf

    def _pairwise(self, points: Block, dtype: DType, block: Block) -> Array:
        check_finite(block, "X")
        if not callable(self.function):
            assert self.gamma is not None
            distances = manhattan_distances(self._in_lengths(block), self._in_lengths(points))
            return decay(-self.gamma * distances, dtype)
        given = self.function(block.copy(), points.copy())  # It may overwrite them.
        values = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        expected = block.shape[0], points.shape[0]
        if values.shape != expected or values.dtype.kind not in "biuf":
            raise ValueError(
                f"kernel returned {values.dtype} values of shape {values.shape}; given blocks of "
                f"{expected[0]} and {expected[1]} rows, it must return a real array of shape "
                f"{expected}, with one value for each pair of rows."
            )
        check_finite(values, "The output of kernel")
        return values.astype(dtype)

    def _from_distances(
        self, distances: NegativeSquaredDistances, dtype: DType, block: Block
    ) -> Array:
        logs = distances(self._in_lengths(block))
        return decay(logs, dtype) if self.nu is None else _matern(logs, self.nu, dtype)

    def _in_lengths(self, block: Block) -> Block:
        """In double precision, or points far from the origin would lose their differences."""
        if self.length_scale is None:
            return block
        if isinstance(block, np.ndarray):
            return block / self.length_scale
        return with_data(block, block.data / self.length_scale[block.indices])

    def _from_products(self, products: InnerProducts, block: Block) -> Array:
        check_finite(block, "X")
        dtype = products.factor.dtype
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = self._scaled(cast(block, np.result_type(block.dtype, dtype)))
            return self._finished(products(cast(scaled, dtype)))

    def _scaled(self, block: Block) -> Block:
        """The rows whose inner products this kernel takes."""
        if self.function == "cosine":
            return cast(divide_rows(block, row_norms(block)), block.dtype)
        return block if self.gamma is None else block * math.sqrt(self.gamma)

    def _finished(self, products: Array) -> Array:
        values = products
        if self.function == "polynomial":
            products += self.coef0
            values = products.copy()
            for _ in range(self.degree - 1):  # Many times faster than a power.
                values *= products
        if not np.isfinite(values).all():
            raise ValueError(
                f"The {self.function} kernel of X overflows {values.dtype}; scale X down."
            )
        return values


#: Beyond this, the Bessel function overflows at distances that matter.
MOST_NU = 50


def _matern(negative_squares: Array, nu: float, dtype: DType) -> Array:
    """2^(1−ν)/Γ(ν) z^ν K_ν(z) with z = √(2ν) r. It overwrites its argument, −r²."""
    z = np.multiply(negative_squares, -2 * nu, out=negative_squares)
    if nu not in (0.5, 1.5, 2.5):
        z = np.sqrt(np.clip(z, 0, 1e12, dtype=np.float64))  # kve fails beyond about 1e9.
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(2 * scipy.special.kve(nu, z)) + nu * np.log(z / 2) - z - math.lgamma(nu)
        return decay(np.where(z > 0, logs, 0), dtype)
    # As in `decay`, the values stop well above the subnormal numbers.
    np.sqrt(np.clip(z, 0, (math.log(np.finfo(dtype).tiny) / 2) ** 2, out=z), out=z)
    values: Array = np.negative(z)
    np.exp(values, out=values)
    if nu == 2.5:
        z += z * z / 3
    if nu > 1:
        z += 1
        values *= z
    return values.astype(dtype, copy=False)


def as_points(X: Matrix, *, width: int | None = None, names: Names = None) -> Operand:
    """The operand of real points. With `width`, they are new points, of known columns."""
    points = as_operand(X, "X", batch=width is not None)
    if points.dtype.kind == "c":
        raise TypeError(
            f"X has dtype {points.dtype}, but points must be real; "
            "put the real and imaginary parts in separate columns."
        )
    if width is not None:
        check_same_columns(points, width, names, "X")
    return points


def block_rows(points: Operand, columns: int) -> int:
    """How many points to take at once, so that they and their `columns` values stay in cache."""
    width = points.row_entries
    return max(16, min(max(256, BLOCK_ENTRIES // (2 * columns)), 2 * BLOCK_ENTRIES // width))
