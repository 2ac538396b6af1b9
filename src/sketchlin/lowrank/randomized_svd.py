"""`svd`, and the same as a sketch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sketchlin._linalg.seeds import as_generator, check_rng
from sketchlin._linalg.types import Array, Matrix, Seed
from sketchlin._operands import as_operand, is_stream
from sketchlin._operands.containers.adapter import count_axes
from sketchlin._operands.layout import laid_out
from sketchlin._plan.options import check_options, check_rank_or_auto, check_rank_rule
from sketchlin._runtime.progress import show_progress
from sketchlin.lowrank.fitted import DecompositionSketch
from sketchlin.lowrank.stacks.driver import svd_of_stack
from sketchlin.lowrank.start import with_start
from sketchlin.lowrank.streams.svd import svd_of_stream
from sketchlin.lowrank.svd_result import SVDResult
from sketchlin.lowrank.tail import deferred_error
from sketchlin.lowrank.triplets.decomposition import decompose
from sketchlin.sketches.projections.project import Projection


def svd(
    A: Matrix,
    rank: int | str | None = None,
    *,
    error: float | None = None,
    samples: int | str | Sequence[int | str] | None = None,
    output: str = "numpy",
    tol: float | None = 1e-3,
    residual_tol: float | None = None,
    method: str = "auto",
    power_iterations: int | None = None,
    oversample: int | None = None,
    sketch: str | Projection = "gaussian",
    start: Any = None,
    rng: Seed = None,
    progress: bool = False,
) -> SVDResult:
    """The leading singular values and vectors of a matrix, to a stated accuracy.

    Parameters
    ----------
    A : matrix of shape (n, d), a stack of shape (..., n, d), or an iterable of row blocks
        An array, a SciPy sparse matrix, a `LinearOperator`, a DataFrame, a `KernelMatrix`, an
        array on disk or a Dask array; real or complex. Single precision is kept. An iterable of
        dense or sparse blocks is read once, keeping ``max(64, 4 * rank)`` directions, or
        ``rank + oversample``. The values may then be low, and it warns unless they are sure to be
        within `tol`; the result's `error` is that of the factors returned.
        Each matrix of a stack is decomposed at one integer `rank`, without `error` or `start`.
        The result's `U`, `s`, `Vh` and `error` then have the stack's axes first.
    rank : int or "auto", optional
        How many triplets to find, from 1 to min(n, d). With "auto", those that stand above
        the noise, which may be none; the noise may differ by row and by column.
    error : float, optional
        Find the smallest rank with ‖A − U diag(s) Vh‖_F ≤ error ‖A‖_F. A `rank` beside it is the
        most allowed; if that is too low, it warns, and the result has ``converged=False``.
    samples : int, str, or a sequence of them, optional
        The axes of an array that count as rows, by number or by name. The others together are the
        columns. `U` and `Vh` then have those axes in place of n and d.
    output : {"numpy", "input"}, default "numpy"
        With "input", pandas, Polars, xarray and PyTorch get results in their own containers,
        with their labels, or on their device.
    tol : float or None, default 1e-3
        The relative accuracy of each singular value, down to a floor of 50 eps·σ₁. Time grows
        only with its logarithm; in double precision it may be as low as 1e-10. A vector's
        error goes with its square root. With `power_iterations`, None
        skips the check.
    residual_tol : float, optional
        For accurate vectors: each of the result's `residuals` is at most this share of σ₁, down to
        a floor of 50 eps.
    method : {"auto", "krylov", "power", "exact"}, default "auto"
        "auto" takes the cheapest for this shape, sparsity, rank and tolerance.
    power_iterations : int, optional
        Run the textbook algorithm with exactly this many, instead of iterating to `tol`.
    oversample : int, optional
        Use blocks of ``rank + oversample`` vectors. The textbook algorithm's default is 10.
    sketch : {"gaussian", "sparse", "hadamard", "columns"} or a projection, default "gaussian"
        The random block to start from. A projection's size sets the width. Without
        `power_iterations`, Gaussian noise is added to it, so that no direction is missed.
    start : result or array of shape (k, d), optional
        An earlier result for a similar matrix, or its rows `Vh`. An iteration then takes fewer
        passes. The promise of `tol` holds whatever the start.
    rng : None, int, SeedSequence, Generator or RandomState
        The source of randomness.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    SVDResult
        Unpacks as ``U, s, Vh``, and reports its error.

    Warns
    -----
    ConvergenceWarning
        If `tol` may have been missed. The result then has ``converged=False``.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> A = np.random.default_rng(0).standard_normal((500, 200)) * 0.8 ** np.arange(200)
    >>> U, s, Vh = result = sl.svd(A, 5, rng=0)
    >>> bool(np.allclose(s, np.linalg.svdvals(A)[:5], rtol=1e-3)), result.converged
    (True, True)
    >>> sl.svd(A, error=0.05, rng=0).rank
    14
    """
    rule = check_rank_or_auto(rank, "error", error)
    options = check_options(tol, method, power_iterations, oversample, sketch, residual_tol)
    rng = check_rng(rng)
    with show_progress(progress, "svd", options.tol):
        if samples is None and count_axes(A) > 2:
            return svd_of_stack(A, rule, options, rng, output, start)
        operand, layout = laid_out(A, "A", samples, output)
        options = with_start(options, start, operand, layout)
        if is_stream(operand):
            return svd_of_stream(A, rule, options, rng)
        found = decompose(operand, "A", rule, replace(options, defers_error=rule.is_fixed), rng)
    measured: Any = found.error
    if math.isnan(found.error):
        measured = deferred_error(
            operand, np.asarray(found.U), found.s, found.Vh, options.tol or 0, as_generator(rng)
        )
    report = measured, found.converged, found.method, operand.tally.passes
    result = SVDResult(
        found.U,
        found.s,
        found.Vh,
        *report,
        operand.column_names,
        noise_threshold=found.noise_threshold,
        _column_eps=operand.column_eps,
    )
    return result._laid_out(layout)


class RandomizedSVD(DecompositionSketch[SVDResult]):
    """The truncated SVD as a `Sketch`: B = diag(s) Vh, the best sketch of its size.

    The arguments are those of `svd`, with either `rank` or `error`.
    After `fit`, `result` is the `SVDResult`.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> sketch = sl.RandomizedSVD(2, rng=0).fit(np.diag([1.0, 4.0, 2.0]))
    >>> sketch.directions(2)[0]
    array([4., 2.])
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        error: float | None = None,
        tol: float | None = 1e-3,
        method: str = "auto",
        power_iterations: int | None = None,
        oversample: int | None = None,
        sketch: str | Projection = "gaussian",
        rng: Seed = None,
    ) -> None:
        check_rank_rule(rank, "error", error)
        check_options(tol, method, power_iterations, oversample, sketch)
        self._rank, self._error, self._tol, self._method = rank, error, tol, method
        self._power_iterations, self._oversample = power_iterations, oversample
        self._sketch, self._rng = sketch, check_rng(rng)

    @property
    def n_rows(self) -> int:
        """The number of rows summarised."""
        return 0 if self._result is None else self._result.shape[0]

    @property
    def matrix(self) -> Array:
        """B = diag(s) Vh."""
        if self._result is None:
            return np.empty((0, 0))
        B: Array = self._result.s[:, None] * self._result.Vh
        return B

    def fit(self, A: Matrix, *, progress: bool = False) -> Self:
        """Forget everything, then decompose `A`."""
        operand = as_operand(A)
        self._result = svd(
            operand,
            self._rank,
            error=self._error,
            tol=self._tol,
            method=self._method,
            power_iterations=self._power_iterations,
            oversample=self._oversample,
            sketch=self._sketch,
            rng=self._rng,
            progress=progress,
        )
        self._column_names = operand.column_names
        return self

    def _summary(self) -> dict[str, object]:
        rank = self._rank if self._result is None else self._result.rank
        return {"rank": rank, "tol": self._tol, "method": self._method, "n_rows": self.n_rows}
