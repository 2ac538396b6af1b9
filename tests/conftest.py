"""Seeds, Hypothesis settings, threads and the optional real data."""

import gc
import os
import signal
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from sketchlin._runtime.threads import single_threaded_blas

settings.register_profile(
    "sketchlin",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("sketchlin")
# The suite tests the core. The tests of the compiled kernels turn them on for themselves.
os.environ.setdefault("SKETCHLIN_JIT", "0")
# Idle threads spin by default, on the cores of other workers. Those are started after this.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def pytest_collection_finish():
    """The garbage collector would search all the imported modules again and again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Hold BLAS to one thread, as its threads wait for each other when workers fill the cores.

    The library's own threads stay as many. A module that uses threadpoolctl gets BLAS as it is.
    """
    names = dir(getattr(item, "module", None))
    uses_limits = any(name.startswith("threadpool") for name in names)
    with nullcontext() if uses_limits else single_threaded_blas():
        return (yield)


def pytest_generate_tests(metafunc):
    """Give `seed` one value, or the range in SKETCHLIN_SEEDS, such as 0-99."""
    if "seed" in metafunc.fixturenames:
        first, _, last = os.environ.get("SKETCHLIN_SEEDS", "0").partition("-")
        metafunc.parametrize("seed", range(int(first), int(last or first) + 1))


@pytest.fixture
def rng(seed):
    """A generator for test data."""
    return np.random.default_rng(seed)


@pytest.fixture(scope="session")
def data_directory():
    if "SKETCHLIN_DATA" not in os.environ:
        pytest.skip("SKETCHLIN_DATA is not set, so the real data sets cannot be found")
    return Path(os.environ["SKETCHLIN_DATA"])


@pytest.fixture
def keyboard():
    """A process started in the background inherits SIGINT as ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
