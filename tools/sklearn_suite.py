"""Run the installed scikit-learn's own tests with sketchlin's estimators in place of its own.

The wording of errors and warnings is ignored. A failure that sklearn_failures.toml does not explain
fails the run. Arguments go to pytest, as in ``python tools/sklearn_suite.py -k mle --tb=short``.
"""

import importlib
import os
import sys
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest
import sklearn
from threadpoolctl import threadpool_limits

from sketchlin import sklearn as ours
from sketchlin.sklearn._base import Estimator

KNOWN = Path(__file__).with_name("sklearn_failures.toml")
HOMES = (
    "cluster",
    "decomposition",
    "kernel_approximation",
    "kernel_ridge",
    "manifold",
    "random_projection",
)
MODULES = (
    "decomposition/tests/test_pca.py",
    "decomposition/tests/test_truncated_svd.py",
    "decomposition/tests/test_incremental_pca.py",
    "decomposition/tests/test_kernel_pca.py",
    "tests/test_random_projection.py",
    "tests/test_kernel_approximation.py",
    "tests/test_kernel_ridge.py",
    "cluster/tests/test_spectral.py",
    "manifold/tests/test_spectral_embedding.py",
)


class Substitution:
    """A pytest plugin. A test function counts if it makes one of our estimators."""

    def __init__(self) -> None:
        self.current = ""
        self.counted: set[str] = set()
        self.failed: set[str] = set()

    def pytest_sessionstart(self) -> None:
        patch = pytest.MonkeyPatch()
        for home in (importlib.import_module(f"sklearn.{name}") for name in HOMES):
            for name in set(ours.__all__) & set(home.__dict__):
                if isinstance(kind := getattr(ours, name), type):
                    patch.setattr(home, name, kind)
        for name in ("raises", "warns"):
            patch.setattr(pytest, name, _in_any_words(getattr(pytest, name)))

        def noted(kind: type, *_: Any, **__: Any) -> Any:
            self.counted.add(self.current)
            return object.__new__(kind)

        patch.setattr(Estimator, "__new__", noted)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Function) -> Iterator[None]:
        self.current = f"{item.path.stem}.{item.originalname}"
        return (yield)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            self.failed.add(self.current)


def _in_any_words(expect: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, match=None, **options: expect(*arguments, **options)


def main() -> None:
    listed = tomllib.loads(KNOWN.read_text(encoding="utf-8"))
    reasons = {f"{module}.{name}": why for module in listed for name, why in listed[module].items()}
    root, run = Path(sklearn.__file__).parent, Substitution()
    options = ["-c", os.devnull, f"--rootdir={root}", f"--confcutdir={root}", "-pno:cacheprovider"]
    options += ["-q", "--tb=no", "-rN", "--disable-warnings", *sys.argv[1:]]
    with threadpool_limits(1):  # On such small matrices, threads only wait for each other.
        status = pytest.main([*options, *(str(root / name) for name in MODULES)], plugins=[run])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit(f"pytest could not run the tests: {status!r}")

    counted = (run.counted | run.failed) - {""}
    for name in sorted(run.failed):
        print(f"{name}: {reasons.get(name, 'A NEW FAILURE')}")
    for name in sorted((counted - run.failed) & reasons.keys()):
        print(f"{name} passes; take it out of {KNOWN.name}.")
    passed = len(counted - run.failed)
    print(f"scikit-learn {sklearn.__version__}: {passed} of {len(counted)} test functions pass.")
    if new := run.failed - reasons.keys():
        sys.exit(f"{len(new)} failures are not in {KNOWN.name}; add --tb=short to see them.")


if __name__ == "__main__":
    main()
