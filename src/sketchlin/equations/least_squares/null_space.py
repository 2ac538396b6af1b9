"""The null space in the user's units, which decide what is shortest."""

import numpy as np
import scipy.linalg

from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array
from sketchlin.equations.least_squares.directions import Directions

# Columns whose norms are within this factor count as having like units.
_BAND = 256


def null_basis(found: Directions) -> Array:
    """Orthonormal columns, which are zero in the rows of T's zero columns."""
    basis = np.zeros_like(found.W)
    if basis.size:
        rows = np.flatnonzero(found.W.any(axis=1) | found.P.any(axis=1))
        rows = rows[np.argsort(found.norms[rows])]
        norms = found.norms[rows]
        N = _without_noise(found.W[rows], found.P[rows], norms, found.noise) / norms[:, None]
        # Unlike Householder's Q, N R⁻¹ is accurate in each row. Twice makes it orthonormal.
        for _ in range(2):
            N = scipy.linalg.solve_triangular(np.linalg.qr(N, "r"), N.T, trans="T").T
        basis[rows] = N
    return basis


def _without_noise(N: Array, P: Array, norms: Array, noise: float) -> Array:
    """Take small columns, whose units magnify noise, out of each null vector that can spare them.

    A change Pe + f leaves a vector null if (e, f) is within the noise. On the first rows, [P I] is
    LQᴴ, so the shortest (e, f) that clears them is as long as those rows of Z = L⁻¹N. Z is brought
    to echelon form, a band of the ascending `norms` at a time.
    """
    ends = 1 + np.flatnonzero(np.diff(np.log(norms / norms[0]) // np.log(_BAND)))
    if not len(ends):
        return N
    small, rank, done = ends[-1], P.shape[1], 0
    Q, R = np.linalg.qr(np.vstack([adjoint(P[:small]), np.eye(small)]))
    L = np.vstack([adjoint(R), P[small:] @ Q[:rank]])
    Z = scipy.linalg.solve_triangular(L[:small], N[:small], lower=True)
    for end in ends:
        _, values, Vh = np.linalg.svd(Z[:end, done:])
        Z[:, done:], N[:, done:] = Z[:, done:] @ adjoint(Vh), N[:, done:] @ adjoint(Vh)
        done += int(np.count_nonzero(values > ROUNDINGS * noise))
        N[:, done:] -= L[:, :end] @ Z[:end, done:]
        Z[:end, done:] = N[:end, done:] = 0
    return N


def least_norm_preconditioner(null: Array, found: Directions) -> Array:
    """`found.P` in the user's units, and orthogonal to `null`."""
    P, norms = found.P / found.norms[:, None], found.norms
    if (lifted := null.shape[1] - found.W.shape[1]) > 0:
        # The ridge lifted these null directions into P. Projected, they would be only rounding.
        P = P[:, np.sort(scipy.linalg.qr(adjoint(null) @ P, mode="r", pivoting=True)[1][lifted:])]
    projected = project_out(null, P)
    before, after = (np.linalg.norm(norms[:, None] * each, axis=0) for each in (P, projected))
    if (grown := after > 2 * before).any():  # These are now nearly parallel, so rotate them apart.
        projected[:, grown] @= adjoint(thin_svd(norms[:, None] * projected[:, grown])[2])
    return projected


def project_out(null: Array, Z: Array) -> Array:
    """Twice, because a small column's large entries leave their rounding behind."""
    for _ in range(2):
        Z = Z - null @ (adjoint(null) @ Z)
    return Z
