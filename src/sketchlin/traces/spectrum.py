"""All the eigenvalues of a Hermitian matrix by LAPACK, and the sum of a function over them."""

from dataclasses import replace

import numpy as np

from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.symmetry import Skew, hermitian_part
from sketchlin._linalg.types import Array, double_dtype, epsilon, is_single
from sketchlin._operands import Operand
from sketchlin._operands.scaled import dense_form
from sketchlin._plan.accuracy import PROMISED_FLOOR
from sketchlin.traces.forms import Estimate
from sketchlin.traces.function import Function, Precision
from sketchlin.traces.quadrature import IF_NOT_HERMITIAN

BLURRED = "rounding blurs the eigenvalues; use a larger tol, or add a multiple of the identity"


def exact_spectrum(M: Operand, tol: float) -> tuple[Array, Precision]:
    """Ascending, and of the scaled M."""
    dense, scaled = dense_form(M, "M")
    dense = dense.astype(double_dtype(M.dtype), copy=False)
    skew = Skew.of(dense, float(np.linalg.norm(dense)), IF_NOT_HERMITIAN)
    eigenvalues = np.linalg.eigvalsh(dense := hermitian_part(dense))
    sizes, precision = np.abs(eigenvalues), Precision.of(scaled, skew.noise)
    skew.check(tol, norm := float(sizes.max()))
    if is_single(M.dtype) and sizes.min() <= precision.zero(norm):
        precision = replace(precision, is_definite=_is_definite(dense, epsilon(M.dtype)))
    return eigenvalues, precision


def exact_sum(f: Function, eigenvalues: Array, tol: float) -> Estimate:
    values = f.checked(eigenvalues)
    is_inexact = tol * np.abs(eigenvalues) < PROMISED_FLOOR * f.perturbation
    rounding = float(f.rounding(eigenvalues, values)[is_inexact].sum())
    if rounding <= tol * np.abs(values).sum():
        return Estimate(values.sum(), 0)
    return Estimate(values.sum(), 0, rounding, BLURRED)


def _is_definite(M: Array, eps: float) -> bool:
    """Whether M is definite by more than its entries' rounding, in whatever units its rows are."""
    if not (diagonal := M.diagonal().real).min() > 0:
        return False
    values = np.linalg.eigvalsh(M / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None])
    return bool(values[0] > ROUNDINGS * eps * values[-1])
