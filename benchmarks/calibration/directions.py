"""Frequent Directions: its certificate, and the theorem that bounds the certificate."""

import functools
from collections.abc import Iterator

import numpy as np

import sketchlin as sl
from benchmarks.calibration.cases import FLOOR, Outcome, Setting, dense, share
from benchmarks.datasets import batches
from benchmarks.spectra import Generator

CASES = 200
_WIDTH = 300
_CALL = "`FrequentDirections`"


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng, ("dense", "sparse"))
    values = setting.values(_WIDTH, rng)
    A, size, alpha = setting.matrix(values, rng), 2 * setting.rank + 10, rng.choice([0.2, 1])
    randomized = setting.container == "sparse" and rng.random() < 0.7
    make = functools.partial(
        sl.FrequentDirections, size, alpha=alpha, randomized=randomized, rng=rng
    )
    shards = batches(setting.given(A), -(-A.shape[0] // int(rng.integers(1, 4))))
    sketches = (make().fit(batches(shard, int(rng.integers(5, 400)))) for shard in shards)
    sketch = functools.reduce(sl.FrequentDirections.merge, sketches)

    B, squares = dense(sketch.matrix).astype(A.dtype), values**2
    error = np.abs(np.linalg.eigvalsh(dense(A.conj().T @ A) - B.conj().T @ B)).max()
    floor = FLOOR * setting.eps * squares[0]
    used = share(error, sketch.error_bound + floor)
    yield setting.outcome(_CALL, "‖AᴴA − BᴴB‖₂ within `error_bound`", False, used)

    shrinking = alpha * size / (2 if randomized else 1)
    theorem = min(squares[k:].sum() / (shrinking - k) for k in range(int(np.ceil(shrinking))))
    # Each shrink adds its own rounding to the certificate, and takes in at least `size` rows.
    used = share(sketch.error_bound, theorem + floor * A.shape[0] / size)
    yield setting.outcome(_CALL, "`error_bound` within its theorem", False, used)
