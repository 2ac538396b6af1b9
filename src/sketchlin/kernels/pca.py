"""Kernel PCA (Schölkopf, Smola and Müller, 1997): the leading eigenpairs of HKH, H = I − 11ᵀ/n.

With HKH ≈ VΛVᵀ, a new point whose kernel values are k has the scores (k − m) H V Λ^-½, where m
holds the means of K's columns.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, DType, Seed, epsilon, is_single
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.views.affine import standardized
from sketchlin._plan.accuracy import FLOOR, TIGHTEST_TOL
from sketchlin._plan.loop import first_accepted
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin.kernels.centring import Centred, centred_in_place, centred_kernel, centred_rows
from sketchlin.kernels.functions import Kernel
from sketchlin.kernels.kernel_matrix import whole_matrix
from sketchlin.kernels.products import cross_times
from sketchlin.lowrank.eigh import eigh
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.svd_result import above_rounding


@dataclass(frozen=True)
class Spectrum:
    """A new row's scores are ``(its kernel values − mean) @ weights``.

    For the linear kernel, its own entries take the place of its kernel values.
    """

    values: Array
    vectors: Array
    mean: Array
    weights: Array

    def leading(self, count: int) -> "Spectrum":
        vectors, weights = self.vectors[:, :count], self.weights[:, :count]
        return replace(self, values=self.values[:count], vectors=vectors, weights=weights)

    def with_signs(self, signs: Array) -> "Spectrum":
        return replace(self, vectors=self.vectors * signs, weights=self.weights * signs)

    def scores_of_entries(self, rows: Operand) -> Array:
        return np.asarray(standardized(rows, self.mean, None).times(self.weights.T, name="X"))

    def scores_of_points(self, rows: Operand, kernel: Kernel, fitted: Operand) -> Array:
        scores = cross_times(kernel, rows, fitted, self.weights, self.mean)
        return scores.astype(np.result_type(rows.dtype, fitted.dtype), copy=False)


def linear_spectrum(result: PCAResult, samples: Operand, count: int | None) -> Spectrum:
    """For the linear kernel, λ = σ² and V = U, from the PCA of `samples`. K is never formed."""
    n, s = samples.shape[0], result.singular_values
    is_resolved = above_rounding(s, result.components, np.abs(result.mean) * n**0.5)
    is_resolved &= s > TIGHTEST_TOL**0.5 * s[0]
    rank = int(np.count_nonzero(np.logical_and.accumulate(is_resolved)))
    vectors = np.asarray(result.transform(samples))[:, :rank]
    vectors /= s[:rank]
    nullity = (count or max(rank, 1)) - rank
    if nullity:  # Any orthogonal directions have the eigenvalue zero.
        others = as_generator(0).standard_normal((n, nullity)).astype(samples.dtype)
        vectors = np.hstack([vectors, np.linalg.qr(np.hstack([vectors, others]))[0][:, rank:]])
    weights = np.pad(result.components[:rank].T, ((0, 0), (0, nullity)))
    return Spectrum(np.pad(s[:rank] ** 2, (0, nullity)), vectors, result.mean, weights)


class _Outcome(NamedTuple):
    spectrum: Spectrum
    converged: bool


def plan(dtype: DType, count: int | None, *, is_precomputed: bool) -> list[DType]:
    """The precisions in which to evaluate the kernel, the cheaper one first.

    Single precision rounds away the small eigenvalues: all of them, if K is nearly constant.
    """
    if is_precomputed or not is_single(dtype):
        return [dtype]
    double = np.dtype(np.float64)
    return [double] if count is None else [dtype, double]


def kernel_spectrum(
    kernel: Kernel | None,
    samples: Operand,
    count: int | None,
    seed: Seed,
    *,
    tol: float,
    rounding_tol: float,
) -> Spectrum:
    """The `count` leading eigenpairs, or all. Without a `kernel`, the samples are K's rows.

    `tol` is that of `eigh`. A precision is accepted if rounding K's entries to it moves the last
    eigenvalue by no more than the share `rounding_tol`.
    """
    n, dtype = samples.shape[0], samples.dtype
    remedy = "pass a count as n_components" if count is None else "lower n_components"
    check_fits_in_memory("The eigenvectors", (4, n, count or n), "f8", remedy)

    def attempt(precision: DType, _: None) -> _Outcome:
        rows = samples
        if precision != dtype:
            rows = as_operand(blocks.cast(forms.loaded(samples), precision))
        spectrum, noise = _eigenpairs(_centred(kernel, rows, count), count, tol, seed)
        return _Outcome(spectrum, converged=noise <= rounding_tol * spectrum.values[-1])

    found = first_accepted(
        plan(dtype, count, is_precomputed=kernel is None), attempt, None
    ).spectrum
    values, vectors = (each.astype(dtype, copy=False) for each in (found.values, found.vectors))
    return replace(found, values=values, vectors=vectors)


# A kernel matrix of this many entries, 128 MiB at most, is held. A greater one is evaluated anew.
_MOST_HELD_ENTRIES = 2**24


def _centred(kernel: Kernel | None, rows: Operand, count: int | None) -> Centred:
    if kernel is None:
        return centred_rows(rows)
    if count is None or rows.shape[0] ** 2 <= _MOST_HELD_ENTRIES:  # All of V is as large as K.
        return centred_in_place(whole_matrix(kernel, forms.loaded(rows)))
    return centred_kernel(kernel, rows)


def _eigenpairs(K: Centred, count: int | None, tol: float, seed: Seed) -> tuple[Spectrum, float]:
    """The spectrum of HKH, and how far the rounding of K's entries may have moved each value."""
    n, dtype = K.matrix.shape[0], K.matrix.dtype
    method = "auto" if count else "exact"
    values, V = eigh(K.matrix, count or n, which="largest", tol=tol, method=method, rng=seed)
    restored = values + K.offset * V.sum(axis=0, dtype=np.float64) ** 2  # Adds vᵀ(c11ᵀ)v.
    order = np.argsort(-restored, kind="stable")
    values, V = restored[order].astype(dtype), V[:, order]
    # Each entry was rounded at its size before centring, where ‖K‖ is about ‖HKH‖ + nc.
    norm = float(np.abs(values).max())
    noise = max(TIGHTEST_TOL * norm, ROUNDINGS * epsilon(dtype) * (norm + n * K.offset))
    if values[-1] < -max(FLOOR * noise, epsilon(dtype) ** (1 / 3) * norm):
        raise ValueError(
            f"The centred kernel has the negative eigenvalue {values[-1]:.3g} among its largest "
            f"{len(values)}, so it is not positive semidefinite; pass a smaller n_components, or "
            "another kernel."
        )
    values = np.where(values > noise, values, 0)
    weights = np.divide(V, np.sqrt(values), out=np.zeros_like(V), where=values > 0)
    return Spectrum(values, V, K.means.astype(dtype), weights - weights.mean(axis=0)), noise
