"""Choosing columns: `interpolative` beside `scipy.linalg.interpolative`."""

import numpy as np
import scipy.linalg.interpolative

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.report import Race, Section

ROWS = 20_000


def _race(name: str, A: Array, rank: int) -> Race:
    """Against the faster of SciPy's two methods for an array."""

    def ours() -> tuple[Array, Array]:
        found = sl.interpolative(A, rank)
        return found.indices, found.coefficients

    def theirs(rand: bool) -> tuple[Array, Array]:
        order, others = scipy.linalg.interpolative.interp_decomp(A, rank, rand=rand)
        return order[:rank], scipy.linalg.interpolative.reconstruct_interp_matrix(order, others)

    def error(found: tuple[Array, Array]) -> float:
        indices, coefficients = found
        return float(np.linalg.norm(A - A[:, indices] @ coefficients) / np.linalg.norm(A))

    peers = {"`rand=True`": lambda: theirs(True), "`rand=False`": lambda: theirs(False)}
    timings = race({"ours": ours, **peers}, score=error, budget=3)
    best = min(peers, key=lambda setting: timings[setting].seconds)
    work = f"{name}, {rank} columns"
    return Race.of(work, "`interp_decomp`", timings["ours"], timings[best], setting=best)


def main() -> Section:
    section = Section("Skeletons")
    section.text(f"""
        `interpolative` on the photo and on the first {ROWS:,} fashion images. The error
        is ‖A − A[:, indices] @ coefficients‖_F / ‖A‖_F. SciPy gets the
        faster of its two methods for an array. Given a `LinearOperator` it is several times faster
        than either, but leaves more than twice the error on the photo.
    """)
    section.races(
        [
            _race("photo", datasets.photo().astype(np.float64), 100),
            _race("fashion", datasets.fashion()[:ROWS].astype(np.float64), 50),
        ]
    )
    return section
