import re
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse
import tqdm.auto

import sketchlin as sl

S = scipy.sparse.random_array((1500, 1200), density=0.004, rng=0, format="csr")
M = (S.T @ S + scipy.sparse.eye_array(1200)).tocsr()
GAPS = np.random.default_rng(0).standard_normal((60, 20)) / np.arange(1, 21)
GAPS.flat[::7] = np.nan
ITERATIONS = {
    "missing": lambda **more: sl.pca(GAPS, 2, missing="fit", tol=1e-6, **more),
    "svd": lambda **more: sl.svd(S, 3, tol=1e-6, **more),
    "pca": lambda **more: sl.pca(S, 3, tol=1e-6, **more),
    "eigh": lambda **more: sl.eigh(M, 3, tol=1e-6, **more),
    "lstsq": lambda **more: sl.lstsq(M[:, :300], np.ones(1200), **more),
    "trace": lambda **more: sl.trace(M, function=np.sin, tol=0.02, **more),
}


@pytest.fixture
def draw_every(monkeypatch):
    """Set the seconds between two drawings, so that no test depends on the clock."""

    def set_interval(seconds):
        class Paced(tqdm.auto.tqdm):
            def __init__(self, **options):
                super().__init__(mininterval=seconds, **options)

        monkeypatch.setattr(tqdm.auto, "tqdm", Paced)

    return set_interval


@pytest.mark.parametrize("name", ITERATIONS)
def test_one_bar_counts_down_to_tol(name, draw_every, capsys):
    draw_every(0)
    assert ITERATIONS[name](rng=0, progress=True).converged
    shown = capsys.readouterr().err
    excesses = [float(number) for number in re.findall(r"([\d.e+]+)× tol", shown)]
    assert excesses[0] > excesses[-1] >= 1
    assert shown.count("\n") == 1
    assert "within tol=" in shown.split("\r")[-1]


def test_a_long_iteration_is_not_drawn_at_every_pass(draw_every, capsys):
    draw_every(1000)
    assert ITERATIONS["svd"](rng=0, progress=True).passes > 10
    assert capsys.readouterr().err.count("\r") == 6  # It opens, shows four passes, and closes.


def test_a_call_without_tol_names_none(capsys):
    sl.nystrom(M, 10, rng=0, progress=True)
    assert "tol" not in capsys.readouterr().err


def test_a_warning_leaves_no_second_bar(capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *_: print("a warning", file=sys.stderr)
        sl.svd(S, 3, power_iterations=0, tol=1e-6, rng=0, progress=True)
    warned, bar, _ = capsys.readouterr().err.split("\n")
    *_, erased, warning = warned.split("\r")
    assert (erased.strip(), warning) == ("", "a warning")
    assert "svd" in bar and "within" not in bar
