"""PCA around hidden entries: `pca(missing="fit")` beside statsmodels' `fill-em`."""

from collections.abc import Callable

import numpy as np
from statsmodels.multivariate.pca import PCA

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.report import Section, format_ratio, format_seconds

ROWS, RANK, HIDDEN = 2000, 20, 0.2
OURS = 'sketchlin, `missing="fit"` and `fill`'


def _by_statsmodels(holed: Array, **options: object) -> Array:
    fitted = PCA(holed, RANK, standardize=False, missing="fill-em", **options)
    return np.asarray(fitted.projection)


def main() -> Section:
    X = datasets.fashion()[:ROWS].astype(np.float64)
    is_hidden = np.random.default_rng(0).random(X.shape) < HIDDEN
    holed = np.where(is_hidden, np.nan, X)

    def held_out_error(filled: Array) -> float:
        return float(np.sqrt(np.mean((filled - X)[is_hidden] ** 2)))

    calls: dict[str, Callable[[], Array]] = {
        OURS: lambda: sl.pca(holed, RANK, missing="fit").fill(holed),
        'statsmodels, `missing="fill-em"`': lambda: _by_statsmodels(holed),
        'the same, `method="eig", tol_em=1e-3`': lambda: _by_statsmodels(
            holed, method="eig", tol_em=1e-3
        ),
    }
    timings = race(calls, score=held_out_error, repeats=7, budget=4)
    rows = [
        [
            name,
            format_seconds(timing.seconds),
            f"{timing.worst_score:.2f}",
            "" if name == OURS else f"**{format_ratio(timing.seconds / timings[OURS].seconds)}**",
        ]
        for name, timing in timings.items()
    ]
    section = Section("Missing values", packages=["statsmodels"])
    by_means = held_out_error(np.nanmean(holed, axis=0))
    section.text(f"""
        The first {ROWS:,} fashion images in float64, with {HIDDEN:.0%} of the pixels hidden at
        random; rank {RANK}, centred and not scaled. Each contender fits and fills. The held-out
        error is the root mean square over the hidden pixels, in grey levels; column means give
        {by_means:.1f}. sketchlin fills from a model with two spare components. The last row has
        statsmodels' other solver, and a tolerance like sketchlin's.
    """)
    section.table(["contender", "time", "held-out error", "speed-up"], rows)
    return section
