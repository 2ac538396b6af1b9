"""Does `converged=True` mean what it says? Thousands of seeded cases with known answers."""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_limits

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.report import Section
from benchmarks.spectra import SPECTRA, dense_with_values, hermitian_values, sparse_with_values

CASES = 2048
SIZE = 1400
# The documented floor, in units of eps·σ₁.
FLOOR = 50


@dataclass(frozen=True)
class Outcome:
    labels: dict[str, str]
    tol: float
    reachable: bool
    converged: bool
    method: str
    #: The worst value's error as a share of what the contract allows.
    used: float
    #: The reported Frobenius error over the true one; None where that is only rounding.
    error_ratio: float | None


def _decompose(call: str, A: Any, rank: int, **options: Any) -> tuple[Any, Array, Array]:
    """The result, the values that it found, and its right vectors as rows."""
    if call == "svd":
        triplets = sl.svd(A, rank, **options)
        return triplets, triplets.s, triplets.Vh
    if call == "pca":
        components = sl.pca(A, rank, **options)
        return components, components.singular_values, components.components
    pairs = sl.eigh(A, rank, **options)
    values = np.abs(pairs.eigenvalues) if options["which"] == "magnitude" else pairs.eigenvalues
    return pairs, values, pairs.eigenvectors.conj().T


def _true_error(call: str, A: Any, result: Any, Vh: Array, values: Array) -> float:
    """‖A − approximation‖_F / ‖A‖_F, from the matrix and the returned factors alone."""
    if call == "svd":
        left = result.U * result.s
    else:
        left = A @ Vh.conj().T if call == "pca" else result.eigenvectors * result.eigenvalues
    left, Vh = left.astype(A.dtype), Vh.astype(A.dtype)
    total = float(values @ values)
    cross = np.vdot(left, A @ Vh.conj().T).real
    squared = total - 2 * cross + np.vdot(left.conj().T @ left, Vh @ Vh.conj().T).real
    if squared < 1e-10 * total:  # The expansion has cancelled.
        dense = A.toarray() if scipy.sparse.issparse(A) else A
        squared = np.linalg.norm(dense - left @ Vh) ** 2
    return float(np.sqrt(squared / total))


def run_case(seed: int, size: int = SIZE, method: str = "auto") -> Outcome:
    rng = np.random.default_rng(seed)
    spectrum = list(SPECTRA)[seed % len(SPECTRA)]
    call = str(rng.choice(["svd", "pca", "eigh"]))
    container = str(rng.choice(["dense", "sparse", "operator"]))
    dtype = np.dtype(rng.choice(["f4", "f8", "c8", "c16"], p=[0.25, 0.5, 0.08, 0.17]))
    eps = float(np.finfo(dtype).eps)
    # One single-precision case in ten asks for more than its dtype can hold.
    tol = 10.0 ** -int(rng.integers(2, 11 if eps < 1e-10 or rng.random() < 0.1 else 7))
    rank = int(np.exp(rng.uniform(0, np.log(41))))
    values = np.sort(SPECTRA[spectrum](size, rank, tol, rng))[::-1]

    is_complex, hermitian = dtype.kind == "c", call == "eigh"
    signed, end = values, {}
    if hermitian:
        end["which"], signed = hermitian_values(values, rng)
        values = np.abs(signed) if end["which"] == "magnitude" else signed
    if container == "dense":
        exact = dense_with_values(signed, size + size // 7, is_complex, rng, hermitian=hermitian)
    else:
        exact = sparse_with_values(signed, is_complex, rng, hermitian=hermitian)
    if call == "svd" and rng.random() < 0.5:
        exact = exact.T
    A = exact
    if call == "pca":  # Means as large as σ₁ in all, on a few columns.
        means = np.zeros((1, size))
        means[0, :4] = values[0] / (2 * exact.shape[0] ** 0.5)
        ones = np.ones((exact.shape[0], 1))
        sparse_means = scipy.sparse.csr_array(ones) @ scipy.sparse.csr_array(means)
        A = exact + (means if container == "dense" else sparse_means)
    A = A.astype(dtype)
    if container == "operator":
        A = aslinearoperator(A)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, found, Vh = _decompose(call, A, rank, tol=tol, method=method, rng=seed, **end)
    if [each.category for each in caught] != [sl.ConvergenceWarning] * (not result.converged):
        raise AssertionError(
            f"Case {seed} warned wrongly: {[str(each.message) for each in caught]}"
        )
    allowed = tol * np.abs(values[:rank]) + FLOOR * eps * np.abs(values).max()
    true_error = _true_error(call, exact, result, Vh, values)
    label = ", ".join([call, *end.values()])
    return Outcome(
        {"spectrum": spectrum, "call": label, "container": container, "dtype": dtype.name},
        tol,
        tol >= eps,
        result.converged,
        result.method,
        float((np.abs(found - values[:rank]) / allowed).max()),
        result.error / true_error if true_error > 1000 * eps else None,
    )


def _row(label: str, outcomes: list[Outcome]) -> list[str]:
    claimed = [each.used for each in outcomes if each.converged]
    ratios = [each.error_ratio for each in outcomes if each.error_ratio is not None]
    return [
        label,
        str(len(outcomes)),
        str(sum(each.method != "exact" for each in outcomes)),
        str(sum(used > 1 for used in claimed)),
        f"{1 - len(claimed) / len(outcomes):.1%}",
        f"{max(claimed):.2f}",
        " / ".join(f"{ratio:.3f}" for ratio in np.quantile(ratios, [0, 0.5, 1])),
    ]


def _one_thread() -> None:
    threadpool_limits(1)


def main() -> Section:
    section = Section("Calibration of the accuracy contract", packages=[])
    # Nothing here is timed, so the cases may share the machine.
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_one_thread) as pool:
        outcomes = list(pool.map(run_case, range(CASES), chunksize=10))
    warned = Counter(each.reachable for each in outcomes if not each.converged)
    section.text(f"""
        {CASES:,} seeded calls of `svd`, `pca` and `eigh` with the default method, on matrices with
        a short side of {SIZE:,} that were built to have a known spectrum; for `eigh`, also with
        mixed signs, ± pairs, a zero at the wanted end, or a Laplacian's. Ranks run from 1 to 40
        and `tol` from 1e-2 to 1e-10. A *miss* claims convergence with a value off by more than
        `tol`·σ + {FLOOR} eps·σ₁. *Allowance used* is the worst error as a share of that. The last
        column leaves out errors under 1,000 eps, which are rounding.

        Of the {warned.total()} calls that warned, {warned[False]} asked single precision for a
        `tol` below its epsilon.
    """)
    rows = [_row("**all**", outcomes)]
    for kind in outcomes[0].labels:
        for label in sorted({each.labels[kind] for each in outcomes}):
            rows.append(_row(label, [each for each in outcomes if each.labels[kind] == label]))
    for tol in sorted({each.tol for each in outcomes}, reverse=True):
        rows.append(_row(f"tol {tol:.0e}", [each for each in outcomes if each.tol == tol]))
    header = ["cases", "count", "iterated", "misses", "warned", "allowance used"]
    section.table([*header, "reported ÷ true error: least / median / most"], rows)
    return section
