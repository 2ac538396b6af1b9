"""One Hypothesis strategy, `tables`, for data as users have it.

Hypothesis draws a short recipe and NumPy makes the entries, so the `Table(...)` that a failure
prints is the whole input. To add a kind of data, write one function and list it.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.signal
import scipy.sparse
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

# Kinds of table. Each takes a generator and a shape.


def noise(g, n, d):
    return g.standard_normal((n, d))


def factors_and_noise(g, n, d):
    return 5 + noise(g, n, 3) @ noise(g, 3, d) + 0.3 * noise(g, n, d)


def decaying(g, n, d):
    return noise(g, n, d) / np.arange(1, d + 1)


def counts(g, n, d):
    return g.poisson(g.uniform(0.05, 1, d), (n, d)).astype(float)


def low_rank(g, n, d):
    rank = g.integers(1, 6)
    return noise(g, n, rank) @ noise(g, rank, d)


def nearly_dependent(g, n, d):
    return low_rank(g, n, d) + 10 ** g.uniform(-14, -3) * noise(g, n, d)


def moving_averages(g, n, d):
    series = 5 + g.standard_normal(n)
    filters = [([1 / span], [1, 1 / span - 1]) for span in range(1, d + 1)]
    return np.column_stack([scipy.signal.lfilter(*each, series) for each in filters])


def polynomial(g, n, d):
    """The first nine powers of as many variables as it takes."""
    x = g.uniform(0, g.choice([1, 10, 100]), (n, d // 9 + 1, 1))
    return (x ** np.arange(9)).reshape(n, -1)[:, :d]


def one_hot(g, n, d):
    """An intercept, and three categorical variables with all their levels."""
    A = np.zeros((n, d))
    A[:, 0] = 1
    for levels in filter(len, np.array_split(np.arange(1, d), 3)):
        A[np.arange(n), g.choice(levels, n)] = 1
    return A


def heavy_tails(g, n, d):
    return g.standard_cauchy((n, d))


ORDINARY = [noise, factors_and_noise, decaying, counts]
HARD = [low_rank, nearly_dependent, moving_averages, polynomial, one_hot, heavy_tails]

# Quirks. Each changes a table in place.


def timestamps(g, A):
    A[:, 0] = g.choice([1, 1000]) * (1.7e9 + 60 * np.arange(len(A)))


def huge_row(g, A):
    A[g.integers(len(A))] *= 10 ** g.uniform(3, 12)


def huge_column(g, A):
    huge_row(g, A.T)


def mixed_units(g, A):
    A *= 10 ** g.uniform(-4, 4, A.shape[1])


def tiny_units(g, A):
    A *= 10 ** g.uniform(-15, -8)


def large_mean(g, A):
    A += 10 ** g.uniform(2, 7)


def duplicate_rows(g, A):
    A[:] = A[g.integers(1 + len(A) // g.choice([2, 20]), size=len(A))]


def duplicate_columns(g, A):
    duplicate_rows(g, A.T)


def sorted_rows(g, A):
    A[:] = A[np.argsort(g.choice([A[:, 0], np.linalg.norm(A, axis=1)]))]


def blanks(g, A):
    A[g.random(len(A)) < 0.2] = A[:, g.integers(A.shape[1])] = 0


QUIRKS = [
    *(timestamps, huge_row, huge_column, mixed_units, tiny_units, large_mean),
    *(duplicate_rows, duplicate_columns, sorted_rows, blanks),
]
_BY_NAME = {each.__name__: each for each in ORDINARY + HARD + QUIRKS}

REAL = ("f8", "f4", "f2", "longdouble", "i8", "u1", "bool")
CONTAINERS = {
    "dense": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "operator": aslinearoperator,
}
STORED = ("dense", "fortran", "csr", "csc")


@dataclass(frozen=True)
class Table:
    kind: str
    quirks: tuple[str, ...]
    shape: tuple[int, int]
    dtype: str
    container: str
    seed: int

    @property
    def is_ordinary(self):
        """Whether no call has any excuse for a warning."""
        return _BY_NAME[self.kind] in ORDINARY and set(self.quirks) <= {"sorted_rows"}

    @functools.cached_property
    def entries(self):
        g = np.random.default_rng(self.seed)
        A = _BY_NAME[self.kind](g, *self.shape)
        for quirk in self.quirks:
            _BY_NAME[quirk](g, A)
        return _stored_as(np.dtype(self.dtype), A, g)

    @property
    def given(self):
        """What the user passes."""
        return self.contain(self.entries)

    @property
    def exact(self):
        """The same numbers in double precision, for LAPACK."""
        return self.entries.astype(np.result_type(self.working_dtype, "f8"))

    @property
    def working_dtype(self):
        return np.dtype({"f2": "f4", "f4": "f4", "c8": "c8", "c16": "c16"}.get(self.dtype, "f8"))

    @property
    def eps(self):
        return float(np.finfo(self.working_dtype).eps)

    def contain(self, A):
        if A.dtype == "f2" and self.container in ("csr", "csc"):  # SciPy has no such matrices.
            A = A.astype("f4")
        return CONTAINERS[self.container](A)


def _stored_as(dtype, A, g):
    if dtype.kind == "b":
        return np.median(A) < A
    most = {"f2": 6e4, "u1": 25}.get(dtype.str[1:], 1e16)  # Its square still fits in float32.
    A = A.clip(0 if dtype.kind == "u" else -most, most)
    if dtype.kind == "c":  # Phases keep the singular values, and show a missing conjugate.
        rows, columns = (np.exp(2j * np.pi * g.random(size)) for size in A.shape)
        A = rows[:, None] * A * columns
    elif dtype.kind in "iu":
        A = np.round(10 * A)
    return A.astype(dtype)


def shapes(long, short):
    """Tall or wide, with sides of a quarter of these lengths or more."""
    tall = st.tuples(st.integers(max(1, long // 4), long), st.integers(max(1, short // 4), short))
    return tall | tall.map(lambda shape: shape[::-1])


#: These go straight to LAPACK.
TINY = shapes(30, 7) | shapes(4, 4)
USUAL = shapes(600, 150) | TINY


def tables(shape=USUAL, *, dtypes=(*REAL, "c16", "c8"), containers=tuple(CONTAINERS)):
    """Half of them are in float64 or float32, and up to two quirks come on top of the kind."""
    quirks = st.sampled_from([each.__name__ for each in QUIRKS])
    return st.builds(
        Table,
        kind=st.sampled_from([each.__name__ for each in ORDINARY + HARD]),
        quirks=st.lists(quirks, max_size=2, unique=True).map(tuple),
        shape=shape,
        dtype=st.sampled_from(["f8", "f4"]) | st.sampled_from(dtypes),
        container=st.sampled_from(containers),
        seed=st.integers(0, 2**32),
    )
