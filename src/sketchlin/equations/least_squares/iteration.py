"""Conjugate gradients on TᴴT with its columns scaled, which needs no matrix of T's order.

A small gradient says nothing of small singular values. So a problem with a known, random solution
goes first: what is left of its error is what CG cannot resolve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchlin._krylov.cg import conjugate_gradients
from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import column_norms
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, epsilon
from sketchlin._operands import Operand, forms
from sketchlin._runtime.progress import report_errors
from sketchlin.equations.least_squares.directions import LEAST_NORM, least_lift, least_resolved
from sketchlin.equations.least_squares.equations import Tall, Wide
from sketchlin.equations.least_squares.last_look import Fit, last_look
from sketchlin.equations.least_squares.null_space import project_out
from sketchlin.equations.least_squares.problem import LeastSquaresProblem

# Each round gains half the digits, so this many mean a stall.
_MOST_ROUNDS = 5


class _Pace:
    """Follows a residual that has `steps` steps to fall from `first` times its target."""

    def __init__(self, first: float, steps: int) -> None:
        self.best = self.due = max(first, 1.0)
        # CG may take a while to get going, so the schedule starts late.
        self.rate, self.grace = self.due ** (-1 / steps), max(2, steps // 8)

    def has_stalled(self, excess: float) -> bool:
        self.best, self.grace = min(self.best, excess), self.grace - 1
        if self.grace < 0:
            self.due *= self.rate
        return self.best > self.due


@dataclass(frozen=True)
class ScaledGram:
    """D⁻¹TᴴT D⁻¹ for each right-hand side. D is `norms`, and grows with the extra ridge."""

    T: LeastSquaresProblem
    #: AᴴA V, for the tall A.
    times: Callable[[Array], Array]
    norms: Array
    max_steps: int

    @property
    def units(self) -> Array:
        units: Array = 1 / np.hypot(self.norms[:, None], self.T.extra**0.5)
        return units

    def solve(self, g: Array, target: Array) -> tuple[Array, float]:
        """y = q(D⁻¹TᴴT D⁻¹) g, whose residual is within `target`; and q(0), or ∞ after a stall.

        Along an eigenvalue λ < 1/q(0), a share of at least 1 − λq(0) of the error is left.
        """
        units, ridges = self.units, self.T.ridges
        target = np.maximum(target, np.finfo(float).tiny ** 0.5)
        pace = _Pace(float((column_norms(g) / target).max()), self.max_steps)
        # One more equation, 0·y = tracer, is too small to disturb CG, and gives y = q(0) tracer.
        tracer = epsilon(g.dtype) * target

        def product(p: Array) -> Array:
            V, image = units * p[:-1], np.zeros_like(p)
            np.multiply(units, self.times(V) + ridges * V, out=image[:-1])
            return image

        def is_solved(r: Array) -> Array:
            report_errors(excess := column_norms(r[:-1]) / target)
            return (excess <= 1) | pace.has_stalled(float(excess.max()))

        y, _ = conjugate_gradients(
            product, np.vstack([g, tracer]), is_solved=is_solved, max_steps=self.max_steps
        )
        gain = float(np.abs(y[-1] / tracer).max())
        return y[:-1], gain if pace.best <= 1 and gain < least_resolved(self.T) ** -2 else np.inf


class Spectrum(NamedTuple):
    #: About a lower bound on the nonzero singular values of T D⁻¹; zero if the probe stalled.
    least: float
    nullity: int = 0
    #: Which columns take part in a dependency, if any do.
    is_dependent: Array | None = None


def iterate(
    T: LeastSquaresProblem, squares: Array, max_steps: int, *, may_give_way: bool
) -> Fit | None:
    """`squares` are those of the tall A's columns. A stalled probe gives None, if it may."""
    norms = np.maximum(np.sqrt(squares + T.ridge), LEAST_NORM)
    gram = ScaledGram(T, _gram_product(T), norms, max_steps)
    spectrum, is_present = Spectrum(T.ridge**0.5 / norms.max()), squares + T.ridge > 0
    if T.ridge and spectrum.least < least_lift(T):
        spectrum = _spectrum(gram, T.ridge, is_present)
    if not T.ridge or spectrum.least < least_lift(T):
        spectrum = _spectrum(gram, 0.0, is_present := squares > 0)
        if not spectrum.nullity and T.ridge:
            is_present = norms > 0
    if may_give_way and not spectrum.least:
        return None
    least = spectrum.least or least_resolved(T)
    if spectrum.is_dependent is not None:
        gram, least = _for_least_norm(gram, least, spectrum.is_dependent)
    equations = (Wide if gram.T.is_wide else Tall)(gram.T, gram.norms)
    # A zero row of a wide A has no bearing on x, and its share of b would swamp the others.
    units = gram.units * (squares > 0)[:, None] if gram.T.is_wide else gram.units
    is_accurate = _refine(equations, gram, units, least) and spectrum.least > 0
    among = None if T.is_wide else spectrum.is_dependent
    if is_accurate and among is not None and _may_have_drifted(equations.x / units, among, least):
        equations.x[among] = 0  # Solve for these anew, now that the others are fitted.
        is_accurate = _refine(equations, gram, units, least)
    return last_look(equations, int(is_present.sum()) - spectrum.nullity, is_accurate=is_accurate)


# A second solve is worth its time if it gains this factor, and the drift may be over this share.
_LEAST_GAIN, _MOST_DRIFT = 10, 1e-11


def _may_have_drifted(y: Array, among: Array, least: float) -> bool:
    """Rounding moves y along the null space by eps ‖y‖/least², however short its part `among`."""
    ratio = max(_LEAST_GAIN, _MOST_DRIFT * least**2 / epsilon(y.dtype))
    return bool((column_norms(y) > ratio * column_norms(y[among])).any())


# With this many probes, an estimated norm is rarely off by more than this factor.
_NORM_PROBES, _NORM_ERROR = 8, 4


def column_squares(A: Operand, generator: np.random.Generator) -> Array:
    """An operator's are estimates. Those near the median are made equal, lest noise slow CG."""
    if A.residence != "operator":
        return np.asarray(A.sum_blocks(lambda block, _: blocks.line_squares(block)[1]))
    probes = generator.uniform(-(3**0.5), 3**0.5, (A.shape[0], _NORM_PROBES))
    squares = column_norms(A.left_times(probes)) ** 2 / _NORM_PROBES
    usual = np.median(squares)
    is_usual = (usual < _NORM_ERROR**2 * squares) & (squares < _NORM_ERROR**2 * usual)
    return np.asarray(np.where(is_usual, usual, squares))


# AᴴA is held if forming it takes at most this many terms for each row and column of A.
_MOST_TERMS = 16


def _gram_product(T: LeastSquaresProblem) -> Callable[[Array], Array]:
    most = _MOST_TERMS * sum(T.tall.shape)
    if T.tall.is_sparse and (A := forms.held(T.tall, most)) is not None:
        counts = np.diff(A.indptr).astype(float)
        if counts @ counts <= most:
            gram = blocks.sparse_gram(A)
            return lambda V: blocks.times(gram, adjoint(V))
    return lambda V: adjoint(T.tall.gram_times(adjoint(V), T.dtype))


# Each dependency takes a probe to count. Beyond this many, their number is estimated.
MOST_COUNTED = 3


def _spectrum(gram: ScaledGram, ridge: float, is_present: Array) -> Spectrum:
    """The null part of a Gaussian vector has a squared length of about the nullity."""
    zero = np.zeros((gram.T.tall.shape[0], 1), gram.T.dtype)
    gram = replace(gram, T=replace(gram.T, ridge=ridge, extra=0.0, B=zero, is_wide=False))
    null, is_dependent = np.zeros((len(is_present), 0)), None
    while True:
        z = gram.T.generator().standard_normal((len(null), 1)) * is_present[:, None]
        w, least, noise = _null_part(gram, project_out(null, z).astype(zero.dtype), null)
        if not least or (length := float(np.linalg.norm(w))) <= _MISS:
            return Spectrum(least, null.shape[1], is_dependent)
        is_dependent = np.abs(w[:, 0]) > min(noise / least, np.abs(w).max() / 2)
        if null.shape[1] == MOST_COUNTED or length**2 > 10 * MOST_COUNTED:
            nullity = null.shape[1] + max(round(length**2), 1)
            return Spectrum(least, min(nullity, int(is_dependent.sum()) - 1), is_dependent)
        null = np.hstack([null, w / length])


# A Gaussian vector's part along a given direction is shorter than this with about this chance.
_MISS = 1e-5


def _null_part(gram: ScaledGram, w: Array, known: Array) -> tuple[Array, float, float]:
    """Solve T D⁻¹w = 0 from this w, but for the `known` null vectors. Gives w, `least`, ‖Tw‖."""
    T, units, gain, eps = gram.T, gram.units, 1.0, epsilon(gram.T.tall.finest_dtype)
    for _ in range(_MOST_ROUNDS):
        if (length := float(np.linalg.norm(w))) <= _MISS:
            return w, gain**-0.5, 0.0
        g = units * (equations := Tall(T, gram.norms, units * w)).measure()
        image = float(np.hypot(equations.residual, T.ridge**0.5 * column_norms(equations.x))[0])
        if image <= (floor := 2 * T.tall.shape[0] ** 0.5 * eps * length):
            return w, gain**-0.5, max(image, eps * length)
        # Aim at the nearer of those two ends. Both w and Tw fall more slowly than g.
        share = max(eps**0.5, _MISS / length / 100, floor / image / 10)
        y, q = gram.solve(g, share * column_norms(g))
        w, gain = project_out(known, w + y), gain + q
        if q == np.inf:
            break
    return w, 0.0, 0.0


def _for_least_norm(gram: ScaledGram, least: float, among: Array) -> tuple[ScaledGram, float]:
    """CG finds the least ‖Dx‖. That is the least ‖x‖ if D is constant `among` dependent columns."""
    T, norms = gram.T, gram.norms
    if T.is_wide:  # b may lie outside the range, so take the equations of the first kind.
        T, usual = T.transposed(), norms.max()
        gram = ScaledGram(T, _gram_product(T), np.full(T.tall.shape[1], usual), gram.max_steps)
        return gram, least * norms[norms > LEAST_NORM].min() / usual
    usual = np.median(norms[among])
    return replace(gram, norms=np.where(among, usual, norms)), least * norms[among].min() / usual


def _refine(equations: Tall | Wide, gram: ScaledGram, units: Array, least: float) -> bool:
    """As `refinement.refine`, but with the `least` singular value in place of each one."""
    T, finest = gram.T, epsilon(gram.T.tall.finest_dtype)
    eps = max(finest, least * epsilon(T.x_dtype) / 16) * len(units) ** 0.5
    left, gain = np.full(T.B.shape[1], np.inf), 0.0
    for rounds in range(_MOST_ROUNDS + 1):
        g = units * equations.measure()
        short_norm, long_norm, fit_norm = equations.sizes()
        allowed = np.maximum(
            eps * np.hypot(least * short_norm, long_norm), T.tol * least * fit_norm
        )
        # A measured g holds the rounding of x, which is harmless. CG's own residual does not.
        is_done = np.minimum(column_norms(g), left / 2) <= allowed
        if is_done.all() or gain == np.inf or rounds == _MOST_ROUNDS:
            break
        target = np.maximum(allowed, max(finest**0.5, T.tol * least / 8) * column_norms(g))
        y, gain = gram.solve(np.where(is_done, 0, g), target)
        left = np.where(is_done, left, np.maximum(target, finest * column_norms(y)))
        equations.advance(units * y)
    return bool(is_done.all()) and gain < np.inf
