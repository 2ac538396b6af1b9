"""`eigh` with `B` and `sigma`, and on stiff matrices, against LAPACK on the whole pencil."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import sketchlin as sl
from benchmarks.calibration.cases import FLOOR, WITHIN_TOL, Outcome, Setting, dense, observed, share
from benchmarks.spectra import Generator, hermitian_values

CASES = 300
KINDS = ("`B`", "`sigma`", "`B` and `sigma`", "`sigma` at a value", "a penalty row")
_SIZE = 200


def case(rng: Generator, kind: str) -> Iterator[Outcome]:
    setting = Setting.draw(rng)
    which, values = hermitian_values(setting.values(_SIZE, rng), rng)
    K = setting.matrix(values, rng, hermitian=True).astype(setting.dtype)
    double, B = np.result_type(setting.dtype, np.float64), None
    if "`B`" in kind:
        beside, units = rng.choice([0, 0.25, 0.45]), rng.uniform(1, 2, _SIZE)
        B = np.eye(_SIZE) + beside * (np.eye(_SIZE, k=1) + np.eye(_SIZE, k=-1))
        B = (B * np.outer(units, units)).astype(setting.dtype)
    whole = dense(K).astype(double)
    options = {"tol": setting.tol, "rng": rng, "method": rng.choice(["auto", "krylov"]).item()}
    if kind == "a penalty row":
        place, which, options["method"] = rng.integers(_SIZE), "smallest", "auto"
        whole = np.delete(np.delete(whole, place, 0), place, 1)
        penalty = scipy.sparse.csr_array(
            ([1e25 * np.abs(values).max()], ([place], [place])), K.shape
        )
        K = K + penalty
    exact = scipy.linalg.eigvalsh(whole, None if B is None else B.astype(double))
    if "sigma" in kind:
        pair = exact[rng.integers(_SIZE - 1) :][:2]
        sigma = options["sigma"] = pair[0] + ("at a value" not in kind) * rng.random() * np.ptp(
            pair
        )
    else:
        options["which"] = which
    if B is not None:
        options["B"] = setting.given(
            B if setting.container == "dense" else scipy.sparse.csr_array(B)
        )
    (found, _), warned = observed(sl.eigh, setting.given(K), setting.rank, **options)

    def keys(w: Any) -> Any:
        if "sigma" in kind:
            return np.abs(w - sigma)
        return {"smallest": w, "largest": -w, "magnitude": -np.abs(w)}[which]

    wanted = exact[np.argsort(keys(exact))[: setting.rank]]
    sizes = np.maximum(np.abs(wanted), np.abs(found))  # A tie may go to either side of sigma.
    allowed = setting.tol * sizes + FLOOR * setting.eps * np.abs(exact).max()
    used = share(np.abs(keys(found.astype(np.float64)) - keys(wanted)), allowed)
    yield setting.outcome(f"`eigh`, {kind}", WITHIN_TOL, warned, used)
