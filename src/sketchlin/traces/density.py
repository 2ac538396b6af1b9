"""`spectral_density`: the Gauss rules of a few probes, kept for any later function.

The true weight below a point and a rule's differ by at most the Christoffel function there: that is
the inequality of Chebyshev, Markov and Stieltjes. It bounds the bias of every count.
"""

import itertools
import math

import numpy as np

from sketchlin._krylov.quadrature import Tridiagonals, lanczos_steps
from sketchlin._linalg.seeds import as_generator, check_rng
from sketchlin._linalg.symmetry import check_random_product
from sketchlin._linalg.types import Array, Matrix, Seed, double_dtype
from sketchlin._operands import Operand
from sketchlin._operands.row_source import own_threads
from sketchlin._plan.loop import Shortfall, first_accepted
from sketchlin._runtime.checks import check_fits_in_memory, check_real, warn_not_converged
from sketchlin._runtime.memory import has_room_for
from sketchlin._runtime.progress import report_errors, show_progress
from sketchlin.traces.density_result import SpectralDensityResult
from sketchlin.traces.forms import ProductForms, first_image
from sketchlin.traces.function import Precision
from sketchlin.traces.plan import LEAST_PROBES, Attempt, for_lanczos, plan_function, square_problem
from sketchlin.traces.probing import random_signs
from sketchlin.traces.quadrature import IF_NOT_HERMITIAN
from sketchlin.traces.spectrum import exact_spectrum

# A rule costs its length squared, for each probe and each function.
_MOST_STEPS = 2048


def spectral_density(
    M: Matrix, *, tol: float = 1e-2, rng: Seed = None, progress: bool = False
) -> SpectralDensityResult:
    """How the eigenvalues of a Hermitian matrix are distributed, without computing them.

    Parameters
    ----------
    M : matrix of shape (n, n)
        Symmetric or Hermitian, in any container that `svd` takes.
    tol : float, default 1e-2
        The resolution. Moving the weights onto the true eigenvalues takes them at most `tol` times
        the spectrum's width, on average. Each of 16 or more probes takes 2 / `tol` products, and at
        most 2,048. Where LAPACK costs less, the nodes are the eigenvalues themselves.
    rng, progress
        As in `svd`.

    Returns
    -------
    SpectralDensityResult

    Examples
    --------
    >>> import numpy as np, scipy.sparse, sketchlin as sl
    >>> n = 10_000
    >>> M = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    >>> d = sl.spectral_density(M, rng=0)
    >>> round(d.count(2, 4).value / n, 1), round(d.trace(np.log).value / n, 1)
    (0.3, 1.0)
    """
    tol, rng = check_real("tol", tol, high=1.0), check_rng(rng)
    # Over the spectrum, the Christoffel function of s steps averages at most about π/2s of n.
    steps = 2 * math.ceil(min(1 / tol, _MOST_STEPS / 2))
    operand, outline = for_lanczos(*square_problem(M, "M", tol), LEAST_PROBES * steps)
    attempts = plan_function(outline, has_room_for)
    if attempts[0].has_fallback and attempts[0].budget < 2 * LEAST_PROBES * steps:
        del attempts[0]
    operand.tally.tol = tol

    def make(attempt: Attempt, products: int) -> SpectralDensityResult | Shortfall[int]:
        if attempt.method == "lapack":
            eigenvalues, precision = exact_spectrum(operand, tol)
            nodes, products = eigenvalues[None], products + len(eigenvalues)
            return SpectralDensityResult(
                True, products, nodes, np.ones_like(nodes), None, precision
            )
        with own_threads(operand):
            density = _by_lanczos(operand, steps, tol, attempt, as_generator(rng))
        is_final = density.converged or not attempt.has_fallback
        return density if is_final else Shortfall(density.products)

    with show_progress(progress, "spectral_density", tol):
        density = first_accepted(attempts, make, 0)
    if not density.converged:
        warn_not_converged(f"The density is coarser than tol={tol:g} asks; use a larger tol.")
    return density


def _by_lanczos(
    M: Operand, steps: int, tol: float, attempt: Attempt, generator: np.random.Generator
) -> SpectralDensityResult:
    """Add batches of probes until the last look passes, or no more of them could help."""
    n, dtype = M.shape[0], double_dtype(M.dtype)
    check_fits_in_memory("The probes", (6 * LEAST_PROBES, n), dtype, "use a smaller matrix")
    probes = random_signs(generator, LEAST_PROBES, n, dtype) / math.sqrt(n)
    image, scaled = first_image(M, probes)
    skew = check_random_product(probes, image, IF_NOT_HERMITIAN, tol)
    forms, batches = ProductForms(scaled, LEAST_PROBES), []
    run = lanczos_steps(forms.apply, probes, image)
    del image
    while True:
        entries = [step[1:] for step in itertools.islice(run, steps)]
        T = Tridiagonals.of(entries, np.full(LEAST_PROBES, float(n)))
        batches.append((T.alpha, T.beta, T.masses, *T.gauss()))
        alpha, beta, masses, nodes, weights = map(np.concatenate, zip(*batches, strict=True))
        T, precision = Tridiagonals(alpha, beta, masses), Precision.of(scaled, skew.noise)
        skew.check(tol, norm := float(np.abs(nodes).max()))
        bias, chance = _count_errors(T, nodes, weights)
        # A spectrum that is one point, to rounding, has no width to resolve.
        converged = bool(bias + chance <= tol or tol * np.ptp(nodes) <= precision.zero(norm))
        report_errors(bias + chance, tol)
        if converged or bias >= tol or forms.products + LEAST_PROBES * steps > attempt.budget:
            products = forms.products + M.tally.probes
            return SpectralDensityResult(converged, products, nodes, weights, T, precision)
        run = lanczos_steps(forms.apply, random_signs(generator, LEAST_PROBES, n, dtype))


# The cells of the spectrum in which the last look compares counts.
_CELLS = 1000
# Student's t for 16 samples is within this with 99% confidence.
_STANDARD_ERRORS = 3


def _count_errors(T: Tridiagonals, nodes: Array, weights: Array) -> tuple[float, float]:
    """Bounds on the bias and the chance in the share of eigenvalues below x, averaged over x.

    The average error of that share, times the spectrum's width, is the Wasserstein distance.
    """
    x = nodes.min() + np.ptp(nodes) * (np.arange(_CELLS) + 0.5) / _CELLS
    below = [
        np.r_[0, w.cumsum()][row.searchsorted(x)] for row, w in zip(nodes, weights, strict=True)
    ]
    n, count = T.masses[0], len(nodes)
    bias = np.nan_to_num(T.christoffel(x) / count, nan=n).mean()
    chance = _STANDARD_ERRORS * np.std(below, axis=0, ddof=1).mean() / math.sqrt(count)
    return float(bias / n), float(chance / n)
