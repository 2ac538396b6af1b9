"""Weight a matrix, and centre and scale it by statistics that are measured when first needed."""

import functools
import math

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.block_moments import total_weight
from sketchlin._linalg.rounding import entry_eps
from sketchlin._linalg.scaling import is_moderate
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, double_dtype
from sketchlin._operands import forms
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.moments import Moments, column_moments, spreads
from sketchlin._operands.operand import Operand
from sketchlin._operands.views.affine import Affine
from sketchlin._operands.weights import UNWEIGHTED, Weights, roots, weighted_spread
from sketchlin._runtime.checks import check_finite


class Standardization:
    """`source`, with each column centred or scaled if that is asked for, and then weighted.

    It never changes what it stands for. It only puts off measuring the columns, so that a Gram
    matrix can do that in its own pass. `total` is ‖source‖_F², if the caller knows it.
    """

    def __init__(
        self,
        source: Operand,
        name: str,
        *,
        center: bool = False,
        scale: bool = False,
        weights: Weights = UNWEIGHTED,
        total: float | None = None,
    ) -> None:
        self.source, self.name, self.center, self.scale = source, name, center, scale
        self.weights = weights
        self._measured: Moments | None = None
        self._given_total = total

    @property
    def mean(self) -> Array | None:
        return self._moments().mean if self.center else None

    @functools.cached_property
    def deviations(self) -> Array | None:
        """What `scale` divides each column by."""
        if not self.scale:
            return None
        n, d = self.source.shape
        mean = np.zeros(d) if self.mean is None else self.mean
        check_finite(norms := self._norms(), self.name)
        eps = entry_eps(self.source.dtype, self.source.column_eps)
        return spreads(norms, mean, self.weights.row_count(n), eps)

    @functools.cached_property
    def spread(self) -> Array | None:
        """What each column is divided by, with its weight."""
        return weighted_spread(self.deviations, self.weights.columns, self.source.dtype)

    @functools.cached_property
    def operand(self) -> Operand:
        if not (self.center or self.scale or self.weights):
            return self.source
        far = self._moments().far_columns(self.spread) if self.center else None
        view = Affine(
            self.mean, self.spread, roots(self.weights.rows), far=far, is_own_mean=self.center
        )
        return view.of(self.source)

    @property
    def total(self) -> float | None:
        """‖`operand`‖_F², if it was given or the statistics tell it. It may be out of range."""
        if self._measured is None or self._measured.norms is None:
            return self._given_total
        with np.errstate(all="ignore"):
            return float(np.sum((self._norms() / (1 if self.spread is None else self.spread)) ** 2))

    @property
    def head(self) -> blocks.Block | None:
        """The first few rows of `source`, if measuring its columns has kept them."""
        return None if self._measured is None else self._measured.head

    def gram(self, dtype: DType) -> Array:
        """The Gram matrix of `operand`, if possible from the pass that measures the columns."""
        if self._measured or not (self.center or self.scale) or self.source.residence == "operator":
            return forms.gram(self.operand, dtype)
        moments = column_moments(
            self.source,
            self.name,
            with_norms=self.scale,
            scatter_in=dtype,
            weights=self.weights.rows,
        )
        self._measured = Moments(moments.count, moments.mean, moments.norms, head=moments.head)
        gram = moments.scatter()
        if not self.center:
            gram = gram + moments.count * blocks.gram(moments.mean[None])
        if self.spread is None:
            return gram
        norms = self._norms() if self.scale else np.sqrt(np.abs(gram.diagonal()))
        if not is_moderate(norms[norms != 0] ** 2, dtype).all():
            return forms.gram(self.operand, dtype)
        gram /= self.spread
        gram /= self.spread[:, None]
        return gram

    def note(self, moments: Moments) -> None:
        """Take the means from a pass that has measured them on its way."""
        self._measured = self._measured or moments

    def sample(self, count: int) -> Array | None:
        """A few rows from all over, standardized among themselves; None if reading is expensive."""
        n = self.source.shape[0]
        if self.source.residence != "memory":
            return None
        # In a few runs, which are quick to read in any layout.
        starts, length = [n * run // 16 for run in range(16)], -(-min(n, count) // 16)
        spans = [(start, min(start + length, n)) for start in starts]
        weights = self.weights.at(np.concatenate([np.arange(*span) for span in spans]))
        if not weights.row_count(n):
            return None
        rows = DenseOperand(
            np.concatenate([blocks.to_dense(self.source.read(*span)) for span in spans])
        )
        sample = Standardization(
            rows, self.name, center=self.center, scale=self.scale, weights=weights
        )
        return forms.dense(sample.operand)

    def _norms(self) -> Array:
        """Each column's distance from its mean, or from zero if it is not centred."""
        moments = self._moments()
        assert moments.norms is not None
        offset = 0 if self.center else math.sqrt(moments.count) * np.abs(moments.mean)
        return np.asarray(np.hypot(moments.norms, offset) if np.any(offset) else moments.norms)

    def _moments(self) -> Moments:
        if self._measured is None:
            measure = _operator_moments if self.source.residence == "operator" else column_moments
            self._measured = measure(
                self.source, self.name, with_norms=self.scale, weights=self.weights.rows
            )
        return self._measured


def _operator_moments(
    operand: Operand, name: str, *, with_norms: bool, weights: Array | None
) -> Moments:
    """The mean takes one product. The norms take one for each row or column."""
    n, d = operand.shape
    flipped, count = operand.adjoint(), total_weight(n, weights)
    if with_norms and (n < d or flipped is None):
        return column_moments(operand, name, with_norms=True, weights=weights)
    if with_norms and flipped is not None:
        columns = (DenseOperand(adjoint(block)) for block, _ in flipped.blocks())
        parts = [column_moments(each, name, with_norms=True, weights=weights) for each in columns]
        norms = np.hstack([part.norms for part in parts if part.norms is not None])
        return Moments(count, np.hstack([part.mean for part in parts]), norms)
    shares = np.full(n, (1 if weights is None else weights) / count, double_dtype(operand.dtype))
    mean = operand.left_times(shares[:, None])[0]
    check_finite(mean, name)
    return Moments(count, mean)
