"""Run the installed SciPy's tests of `eigsh`'s modes, with `sketchlin.eigh` in its place.

Cases that `eigh` has no option for are skipped. Their matrices are tiny, so each case also runs
with method="krylov", which keeps LAPACK out. Arguments go to pytest.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import scipy
from threadpoolctl import threadpool_limits

import sketchlin as sl
from sketchlin._plan.accuracy import TIGHTEST_TOL

MODULE = "sparse/linalg/_eigen/arpack/tests/test_arpack.py"
TESTS = ("test_symmetric_modes", "test_hermitian_modes")
# With a shift, SciPy's `which` applies to 1/(λ − σ), so "LM" is the values nearest to it.
WITHOUT_SHIFT = {
    "LM": {"which": "magnitude"},
    "LA": {"which": "largest"},
    "SA": {"which": "smallest"},
    "SM": {"sigma": 0.0},
}


class Substitution:
    """A pytest plugin."""

    @pytest.fixture(autouse=True, params=["auto", "krylov"])
    def our_eigsh(self, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
        def eigsh(A: Any, k: int, M: Any = None, *, which: str, sigma: Any, **rest: Any) -> Any:
            if rest["mode"] != "normal" or which == "BE" or (sigma is not None and which != "LM"):
                pytest.skip("eigh has no such option")
            wanted: Any = WITHOUT_SHIFT[which] if sigma is None else {"sigma": sigma}
            # SciPy's tol=0 asks for all the digits there are.
            tol = max(rest["tol"], float(np.finfo(A.dtype).eps), TIGHTEST_TOL)
            return sl.eigh(A, k, B=M, tol=tol, method=request.param, rng=0, **wanted)

        monkeypatch.setattr(request.module, "eigsh", eigsh)


def main() -> None:
    root = Path(scipy.__file__).parent
    options = ["-c", os.devnull, f"--rootdir={root}", "--noconftest", "-pno:cacheprovider", "-q"]
    options += ["--disable-warnings", "-Werror::sketchlin.ConvergenceWarning", *sys.argv[1:]]
    with threadpool_limits(1):  # On such small matrices, threads only wait for each other.
        tests = [f"{root / MODULE}::{name}" for name in TESTS]
        sys.exit(pytest.main([*options, *tests], plugins=[Substitution()]))


if __name__ == "__main__":
    main()
