"""Fitted principal components, and the maps to and from their scores."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sketchlin._linalg import blocks
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, Matrix, Rows
from sketchlin._operands import Block, Operand, as_operand
from sketchlin._operands.columns import check_same_columns
from sketchlin._operands.containers.adapter import Axis
from sketchlin._operands.dispatch import is_one_row
from sketchlin._operands.labelled import labelled_like
from sketchlin._operands.layout import Grid, Layout, layout_of
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._operands.views.affine import standardized
from sketchlin._operands.views.filled import find_missing
from sketchlin._operands.weights import finite_spread, weighted_spread
from sketchlin._runtime.checks import check_finite, check_integer
from sketchlin._runtime.progress import show_progress
from sketchlin.lowrank.laid_out import LaidOut
from sketchlin.lowrank.missing.model import Completion, FactorModel
from sketchlin.lowrank.missing.places import values_at
from sketchlin.lowrank.missing.unstored.model import RatingsModel, check_stored_once
from sketchlin.lowrank.queries import (
    MeanScores,
    dense_times,
    is_dense_query,
    is_small_table,
    is_sparse_query,
    known_times,
    sparse_times,
    tiled_times,
)
from sketchlin.lowrank.residuals import gram_residuals
from sketchlin.lowrank.svd_result import above_rounding


@dataclass(frozen=True, eq=False, repr=False)
class PCAResult(LaidOut):
    """Principal components, as returned by `pca`.

    With `samples` or ``output="input"``, arrays take the input's axes and container. Labelled
    components are NaN in a column in which nothing was known.

    Attributes
    ----------
    components : ndarray of shape (k, d)
        Orthonormal rows, under the sign rule of `SVDResult.Vh`.
    singular_values : ndarray of shape (k,)
        Those of the centred (and scaled and weighted) data, in descending order.
    explained_variance_ratio : ndarray of shape (k,)
        Each component's share of the total variance.
    mean : ndarray of shape (d,)
        What is subtracted from each row: zeros with ``center=False``. NaN for a column in which
        nothing was known.
    scale : ndarray of shape (d,) or None
        What each column is then divided by, with ``scale=True``.
    column_weights : ndarray of shape (d,) or None
        Each column is then multiplied by the square root of its weight.
    whiten : bool
        Whether scores are scaled to unit variance.
    n_rows : int
        The number of rows fitted. One without weight, or in which nothing was known, is left out.
    column_names : tuple of str or None
        The labels of a DataFrame's columns.
    error : float
        The Frobenius norm of what the components leave out, relative to the centred data's.
    error_bound : float or None
        For a stream: the most by which any explained variance can be off. Otherwise None.
    converged, method, passes
        As in `SVDResult`. A very wide stream has the method "frequent_directions".
    noise_threshold : float or None
        With ``rank="auto"``, the level of the noise, in the units of the singular values.
    """

    components: Array
    singular_values: Array
    explained_variance_ratio: Array
    mean: Array
    scale: Array | None
    whiten: bool
    n_rows: int
    column_names: tuple[str, ...] | None
    error: float
    error_bound: float | None
    converged: bool
    method: str
    passes: int
    column_weights: Array | None = None
    noise_threshold: float | None = None
    # Only with ``missing="fit"``.
    _gap_model: FactorModel | None = None
    # Only with ``missing="unstored"``.
    _ratings_model: RatingsModel | None = None
    _layout: Layout | None = None
    _column_eps: Array | None = None

    _AXES: ClassVar = {
        "singular_values": "k",
        "explained_variance_ratio": "k",
        "components": "kd",
        "mean": "d",
        "scale": "d",
        "column_weights": "d",
    }

    @property
    def rank(self) -> int:
        """The number of components, k."""
        return len(self.singular_values)

    @property
    def explained_variance(self) -> Array:
        """The variance along each component, with ddof = 1."""
        with np.errstate(over="ignore"):
            variance: Array = self._deviations**2
        return variance

    @property
    def _deviations(self) -> Array:
        deviations: Array = self.singular_values / max(self.n_rows - 1, 1) ** 0.5
        return deviations

    @property
    def _spread(self) -> Array | None:
        """What each centred column is divided by, with its weight."""
        return weighted_spread(self.scale, self.column_weights, self.mean.dtype)

    @property
    def _takes_missing(self) -> bool:
        return self._gap_model is not None or self._ratings_model is not None

    def truncate(self, rank: int) -> "PCAResult":
        """The leading `rank` components, with their own `error`."""
        rank, plain = check_integer("rank", rank, least=0, most=self.rank), self._plain()
        by_rank = [name for name, axes in self._AXES.items() if "k" in axes]
        kept = {name: getattr(plain, name)[:rank].copy() for name in by_rank}
        dropped = float(plain.explained_variance_ratio[rank:].sum(dtype=np.float64))
        error = math.sqrt(self.error**2 + dropped)
        return replace(plain, **kept, error=error)._laid_out(self._layout)

    def transform(self, X: Matrix, *, progress: bool = False) -> Rows:
        """The scores of `X`, of shape (m, k), or (k,) for one row. Sparse data stays sparse.

        With `whiten`, a component gives zeros if the rounding of the columns that it draws on could
        cause its variance. A Dask array gives a Dask array. After a fit around missing values,
        a row that has some gets the scores of the row that `fill` makes of it.

        A few rows cost only what their entries cost, once the first call has kept a few numbers
        for each component. So to change single entries of a result, use `dataclasses.replace`.
        """
        if layout := self._layout:
            operand, given = layout.conform(X, "X", allow_missing=self._takes_missing)
            scores = self._plain().transform(operand, progress=progress)
            return given.wrap(scores, given.rows, layout.components(self.rank))
        operand = self._checked(X, "X", allow_missing=self._takes_missing)
        with show_progress(progress, "transform"):
            return _like(X, self._scores(operand, self.whiten))

    def _scores(self, X: Operand, whiten: bool) -> Rows:
        """Those of checked rows. An estimator has its own `whiten`, which may change."""
        Vh, spread = self.components, self._spread
        whitening = self._whitening() if whiten else None
        if ratings := self._ratings_model:
            check_stored_once(X)
            return _query(X, Vh, ratings.projector(Vh, self.mean, spread), whitening)
        if is_sparse_query(X):  # Such rows lack nothing; `_completed` only refuses their NaN.
            Z, centre = self._completed(X), self._current_mean_scores()
            return _query(Z, Vh, lambda rows: sparse_times(rows, Vh, spread) - centre, whitening)
        if self._gap_model and not X.is_sparse and np.isnan(self.mean).any():
            return _query(X, Vh, self._scorer_of_known_columns(), whitening)
        if is_dense_query(X):
            Z = self._completed(self._standardized(X))
            return _query(Z, Vh, lambda rows: dense_times(blocks.to_dense(rows), Vh), whitening)
        weights = Vh if whitening is None else Vh * whitening[:, None]
        if self._gap_model is None and is_small_table(X, Vh):
            return tiled_times(X, weights, self._origin(), spread)
        return self._completed(self._standardized(X)).times(weights, name="X")

    def _scorer_of_known_columns(self) -> Callable[[Block], Array]:
        """Most rows lack only the empty columns, such as land, and then need no imputing."""
        model, completed = (self.components, self.mean, self._spread), self._completer()

        def scores_of(block: Block) -> Array:
            scores = known_times(rows := blocks.to_dense(block), *model)
            return scores if np.isfinite(scores).all() else known_times(completed(rows), *model)

        return scores_of

    def fill(
        self, X: Matrix, *, at: tuple[ArrayLike, ArrayLike] | None = None, progress: bool = False
    ) -> Matrix:
        """A copy of `X` with each missing value as expected from its row's known entries.

        Those are untouched, and a column in which the fit knew nothing stays missing. A pandas,
        Polars or Arrow table or an xarray array keeps its kind and labels, and a Dask array gives
        a Dask array. Anything else gives a NumPy array.

        After ``missing="unstored"``, all that a sparse `X` does not store is missing, and a column
        in which the fit knew nothing gets an average. After any other fit, those entries are zeros.

        With ``at=(rows, columns)``, two arrays of positions that broadcast, the result is only
        ``fill(X)[rows, columns]``, as a NumPy array, and the table is never formed.
        """
        if layout := self._layout:
            operand, given = layout.conform(X, "X", allow_missing=True)
            values = self._plain().fill(operand, at=at, progress=progress)
            if at is not None:
                return values
            if given.like and not given.has_labels:
                return given.fold(values)
            return labelled_like(X, replace(given, like=None).fold(values))
        operand, ratings = self._checked(X, "X", allow_missing=True), self._ratings_model
        if ratings:
            check_stored_once(operand)
        completed, d = ratings.completed if ratings else self._completer(), len(self.mean)

        def pick(block: Block, rows: Array, columns: Array) -> Array:
            return np.asarray(completed(block)[rows, columns])

        def fill(block: Block, _: int, out: Array) -> None:
            out[...] = blocks.to_dense(completed(block))

        with show_progress(progress, "fill"):
            if at is not None:
                return values_at(operand, at, ratings.at if ratings else pick)
            rows = max(16, BLOCK_ENTRIES // d) if operand.is_sparse else None
            return labelled_like(X, _like(X, operand.map_rows(fill, d, operand.dtype, rows=rows)))

    def _completer(self) -> Callable[[Block], Block]:
        """The function that imputes the NaN of a block."""
        mean, scale = self.mean, self._spread
        completion = Completion(self._gap_model or self._implied_model())
        origin, unit = np.nan_to_num(mean), 1 if scale is None else scale

        def completed(block: Block) -> Block:
            if (is_missing := find_missing(block, "X")) is None:
                return block
            imputed = completion((block - origin) / unit, 0) * finite_spread(scale) + mean
            return np.where(is_missing, imputed, block)

        return completed

    def inverse_transform(self, Z: Matrix) -> Rows:
        """The rows, of shape (m, d), whose scores are `Z` and that the components span."""
        if not self.rank and np.shape(Z)[-1:] == (0,):
            return self._means_for(Z)
        if layout := self._layout:
            scores, given = layout.scores(self.rank).conform(Z, "Z")
            rows = self._plain().inverse_transform(scores)
            return layout.with_grids(given.rows, layout.columns).fold(rows)
        scores = as_operand(Z, "Z", batch=True)
        if scores.shape[1] != self.rank:
            raise ValueError(
                f"Z has {scores.shape[1]} columns, but there are {self.rank} components; "
                "pass scores from transform."
            )
        basis = (
            self.components
            if (spread := self._spread) is None
            else self.components * finite_spread(spread)
        )
        if self.whiten:
            basis = basis * self._deviations[:, None]
        dtype, mean = np.result_type(scores.dtype, basis.dtype), self.mean

        def fill(block: Block, _: int, out: Array) -> None:
            check_finite(block, "Z")
            blocks.times(blocks.cast(block, dtype), adjoint(basis).astype(dtype, copy=False), out)
            out += mean

        return _like(Z, scores.map_rows(fill, len(mean), dtype))

    def residuals(self, X: Matrix) -> Array:
        """‖Xᴴu − sv‖ for each component v, where X is centred and scaled, and u is Xv/s.

        After a fit with `row_weights`, these are for the rows as they are, and so are not small.
        """
        if self._ratings_model:
            raise ValueError(
                'After missing="unstored", the components are those of a table that is never '
                "formed, so X has no residuals; compare fill(X, at=...) with held-out entries."
            )
        allow_missing, plain = self._gap_model is not None, self._plain()
        X = self._layout.conform(X, "X", allow_missing=allow_missing)[0] if self._layout else X
        rows = plain._completed(
            plain._standardized(plain._checked(X, "X", allow_missing=allow_missing))
        )
        return gram_residuals(rows, plain.singular_values, plain.components)

    def _means_for(self, Z: Matrix) -> Rows:
        """Without components each row is the mean, and scores are too empty to be an operand."""
        *shape, _ = np.shape(Z)
        rows = np.tile(self._plain().mean, (math.prod(shape), 1))
        if (layout := self._layout) is None:
            return rows.reshape(*shape, len(self.mean))
        places = tuple(range(len(shape)))
        given = layout_of(Z, as_operand(rows, batch=True), places, (len(shape),))
        return layout.with_grids(given.rows, layout.columns).fold(rows)

    def _laid_out(self, layout: Layout | None) -> Self:
        if layout is None:
            return self
        # Nothing here has an entry for each row, so the rows' labels need not be kept.
        rows = Grid(layout.rows.shape, tuple(Axis(None, name) for name in layout.rows.names))
        shown = self._with_empty_columns(np.nan) if layout.has_labels else self
        return LaidOut._laid_out(shown, replace(layout, rows=rows))

    def _plain(self) -> Self:
        return super()._plain()._with_empty_columns(0) if self._layout else self

    def _with_empty_columns(self, value: float) -> Self:
        if not (is_empty := np.isnan(self.mean)).any():
            return self
        return replace(self, components=np.where(is_empty, value, self.components))

    def _origin(self) -> Array | None:
        """What to subtract from each row, if anything."""
        mean = np.nan_to_num(self.mean) if np.isnan(self.mean).any() else self.mean
        return mean if mean.any() else None

    def _standardized(self, X: Operand) -> Operand:
        return standardized(X, self._origin(), self._spread)

    def _completed(self, X: Operand) -> Operand:
        return X if self._gap_model is None else X.mapped(Completion(self._gap_model))

    def _checked(self, X: Matrix, name: str, *, allow_missing: bool) -> Operand:
        operand = as_operand(X, name, batch=True, allow_missing=allow_missing)
        check_same_columns(operand, len(self.mean), self.column_names, name)
        if self.mean.dtype.kind == "c" and operand.dtype.kind != "c":
            raise TypeError(f"{name} is real, but the components are complex; make it complex too.")
        return operand

    def _implied_model(self) -> FactorModel:
        columns = int(np.count_nonzero(~np.isnan(self.mean)))
        return FactorModel.of_components(self.components, self._deviations, self.error, columns)

    def _whitening(self) -> Array:
        deviations = self._deviations
        factors: Array = np.divide(1, deviations, out=np.zeros_like(deviations), where=self._varies)
        return factors

    # These two read all the components, and keep O(k) numbers. Pickles and files leave them out.
    @functools.cached_property
    def _varies(self) -> Array:
        # Data far from the origin was rounded at that size, which leaves a false variance.
        offsets = np.abs(np.nan_to_num(self.mean) / (1 if self._spread is None else self._spread))
        return above_rounding(self._deviations, self.components, offsets, self._column_eps)

    @functools.cached_property
    def _mean_scores(self) -> MeanScores:
        return MeanScores.of(self.components, self.mean, self._spread)

    def _current_mean_scores(self) -> Array:
        if not self._mean_scores.is_of(self.components, self.mean, self._spread):
            vars(self).pop("_mean_scores", None)
        return self._mean_scores.scores

    def _right_vectors(self) -> Array:
        return self._plain().components

    def _summary(self) -> dict[str, object]:
        if self._layout:
            return self._plain()._summary()
        summary: dict[str, object] = {"shape": (self.n_rows, len(self.mean))}
        shown = ("rank", "explained_variance_ratio", "error", "error_bound", "converged", "method")
        for name in (*shown, "column_names"):
            if (value := getattr(self, name)) is not None:
                summary[name] = value
        return summary


def _query(
    X: Operand, Vh: Array, scores_of: Callable[[Block], Array], whitening: Array | None
) -> Rows:
    """Whitening is applied to the scores, which here are far fewer than the entries of `Vh`."""

    def fill(block: Block, _: int, out: Array) -> None:
        with np.errstate(invalid="ignore"):
            scores = scores_of(block)
            out[...] = scores if whitening is None else scores * whitening
        check_finite(out, "X")

    return X.map_rows(fill, len(Vh), np.result_type(X.dtype, Vh.dtype))


def _like(given: Matrix, rows: Rows) -> Rows:
    """A vector for a vector."""
    return rows[0] if is_one_row(given) else rows
