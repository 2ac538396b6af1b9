"""What `lstsq` returns."""

from dataclasses import dataclass

from sketchlin._linalg.types import Array
from sketchlin._runtime.result import Result, deferring


@deferring("rank")
@dataclass(frozen=True, eq=False, repr=False)
class LstsqResult(Result):
    """The solution of a least-squares problem, as returned by `lstsq`.

    Attributes
    ----------
    x : ndarray of shape (d,) or (d, m)
        A column for each column of `b`. Of several solutions, the one of least norm. A sequence of
        ridges adds a leading axis, here and in `residual`.
    residual : float, or ndarray of shape (m,)
        ‖Ax − b‖₂, with the rows' weights: not squared, and without the ridge's term.
    rank : int
        How many directions of A stand above the rounding of its entries. A ridge lifts them all,
        unless it is under about 1e-8 of a column's squared norm, or 3e-4 in single precision. Of
        several ridges, the least counts. The iterative method counts up to three dependencies.
        More are counted from A's Gram matrix when `rank` is first read or saved; if that matrix
        cannot fit in memory, their number k is an estimate, within about √(2k).
    converged : bool
        Whether the residual and gradient of `x` show it to be as accurate as was asked.
    method : str
        "exact" for LAPACK, "iterative" for conjugate gradients with scaled columns; else the source
        of the preconditioner, "gram" or "sketch".
    passes : int
        How many times the data was read.
    """

    x: Array
    residual: float | Array
    rank: int
    converged: bool
    method: str
    passes: int
    _n_ridges: int | None = None

    def _summary(self) -> dict[str, object]:
        return self._shown("x", "residual", "rank", "converged", "method", "passes")
