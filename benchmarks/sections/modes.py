"""The lowest modes of stiff sparse matrices, beside ARPACK's shift-invert mode."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.report import Race, Section

_RANK, _TOL = 6, 1e-3


def main() -> Section:
    section = Section("Modes of stiff matrices")
    section.text(f"""
        The {_RANK} lowest eigenvalues, by `which="smallest"`, of synthetic matrices whose values
        are known in closed form. `eigsh` is given `sigma=0`, a CSC matrix and the same `tol`. The
        error is the largest relative one; it is large where a copy of a repeated value is missed.
    """)
    (short, few), (long, many), (side, across), (edge, along) = map(_path, (3000, 100_000, 300, 24))
    square, cube = np.add.outer(across, across), np.add.outer(np.add.outer(along, along), along)
    kronsum = scipy.sparse.kronsum
    inputs = {
        "beam, 3,000 nodes": (short @ short, few**2),
        "1-D Poisson, 100,000 nodes": (long, many),
        "2-D Poisson, 300² nodes": (kronsum(side, side), square),
        "3-D Poisson, 24³ nodes": (kronsum(kronsum(edge, edge), edge), cube),
    }
    section.races([_race(work, *each) for work, each in inputs.items()])
    return section


def _path(n: int) -> tuple[Any, Array]:
    """The second difference with fixed ends, and its eigenvalues."""
    K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return K, 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def _race(work: str, K: Any, values: Array) -> Race:
    exact = np.sort(values, axis=None)[:_RANK]
    by_rows, by_columns = scipy.sparse.csr_array(K), scipy.sparse.csc_array(K)
    theirs, ours = race(
        {
            "theirs": lambda: eigsh(by_columns, _RANK, sigma=0, tol=_TOL)[0],
            "ours": lambda: sl.eigh(by_rows, _RANK, which="smallest", tol=_TOL).eigenvalues,
        },
        score=lambda found: float(np.abs(np.sort(found) / exact - 1).max()),
        budget=4,
    ).values()
    method = sl.eigh(by_rows, _RANK, which="smallest", tol=_TOL).method
    return Race.of(work, "`eigsh`", ours, theirs, method, f"`sigma=0`, `tol={_TOL:g}`")
