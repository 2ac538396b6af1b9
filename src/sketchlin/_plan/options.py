"""The options that `svd`, `pca` and `eigh` share, checked once."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchlin._linalg.seeds import gaussian
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._plan.accuracy import TIGHTEST_TOL, RankRule
from sketchlin._runtime.checks import check_choice, check_integer, check_real, warn_not_converged
from sketchlin.sketches.projections.project import Projection, as_projection

_METHODS = ("auto", "krylov", "power", "exact")
_SKETCHES = ("gaussian", "sparse", "hadamard", "columns")
_TEXTBOOK_OVERSAMPLE = 10


@dataclass(frozen=True)
class Options:
    tol: float | None
    method: str
    power_iterations: int | None = None
    oversample: int | None = None
    sketch: str | Projection = "gaussian"
    #: The most that each residual may be, as a share of σ₁.
    residual_tol: float | None = None
    #: Whether the caller can leave an operator's `error` until it is read.
    defers_error: bool = False
    #: Right vectors of an earlier answer, as rows.
    start: Array | None = None
    #: Its left vectors, as rows, if they are at hand.
    left_start: Array | None = None

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.sketch, str) and self.sketch == "gaussian"

    @property
    def sets_width(self) -> bool:
        return self.oversample is not None or isinstance(self.sketch, Projection)

    @property
    def steers_iteration(self) -> bool:
        return self.sets_width or not self.is_gaussian

    @property
    def allows_lapack(self) -> bool:
        is_free = self.method in ("auto", "exact") and self.power_iterations is None
        return is_free and not self.steers_iteration

    def on_columns(self, kept: Array) -> "Options":
        """For a matrix that has lost its other columns, and maybe some rows."""
        start = None if self.start is None else self.start[:, kept]
        return replace(self, start=start, left_start=None)

    def block_for(self, rank: int) -> int:
        """The width of the power method's block."""
        if isinstance(self.sketch, Projection):
            return self.sketch.size
        if self.oversample is not None:
            return rank + self.oversample
        # Iterating to a tolerance, a wider block more than pays for itself in steps.
        extra = 0 if self.power_iterations is not None else max(6, rank - _TEXTBOOK_OVERSAMPLE)
        return rank + _TEXTBOOK_OVERSAMPLE + extra

    def draw(self, width: int, d: int, dtype: DType, generator: np.random.Generator) -> Array:
        """The sketch Ωᴴ, with `width` rows and `d` columns."""
        if self.is_gaussian:
            return gaussian(generator, (width, d), dtype)
        if isinstance(self.sketch, str) and self.sketch == "columns":
            selector = np.zeros((width, d), dtype)
            selector[np.arange(width), generator.choice(d, width, replace=False)] = 1
            return selector
        projection = as_projection(self.sketch, width, generator)
        rows = projection.operator(d).rmatmat(np.eye(projection.size, width))
        return np.array(adjoint(rows), dtype, order="C")

    def start_block(
        self, width: int, d: int, dtype: DType, generator: np.random.Generator
    ) -> Array | None:
        """The user's own choice of sketch, if there is one."""
        if self.is_gaussian:
            return None
        most = self.sketch.size if isinstance(self.sketch, Projection) else d
        return self.draw(min(width, most, d), d, dtype, generator)


def check_options(
    tol: Any,
    method: Any,
    power_iterations: Any,
    oversample: Any,
    sketch: Any,
    residual_tol: Any = None,
) -> Options:
    method = check_choice("method", method, _METHODS)
    if not isinstance(sketch, Projection):
        check_choice("sketch", sketch, _SKETCHES)
    if power_iterations is not None:
        power_iterations = check_integer("power_iterations", power_iterations, least=0)
    if oversample is not None:
        oversample = check_integer("oversample", oversample, least=0)
        if isinstance(sketch, Projection):
            raise ValueError(
                f"oversample={oversample} conflicts with a projection object, whose size "
                f"({sketch.size}) is the width; pass only one of them."
            )
    if tol is not None:
        tol = check_real("tol", tol, high=1.0)
    elif power_iterations is None:
        raise ValueError("tol=None leaves nothing to stop at; pass a tol, or power_iterations.")
    if residual_tol is not None:
        residual_tol = check_real("residual_tol", residual_tol, high=1.0)
        if power_iterations is not None:
            raise ValueError("A fixed power_iterations cannot aim at residual_tol; pass only one.")

    options = Options(tol, method, power_iterations, oversample, sketch, residual_tol)
    if power_iterations is not None and method in ("krylov", "exact"):
        raise ValueError(
            f"power_iterations={power_iterations} does not apply to method={method!r}; "
            "use method='power'."
        )
    if options.steers_iteration and method == "exact":
        raise ValueError("oversample and sketch do not apply to method='exact'; leave them out.")
    return options


def check_rank_rule(rank: Any, name: str, target: Any) -> RankRule:
    """Exactly one of `rank` and the `target` called `name`, which is "error" or "variance"."""
    if (rank is None) == (target is None):
        raise ValueError(f"Got rank={rank!r} and {name}={target!r}; pass exactly one of them.")
    if isinstance(rank, float | np.floating) and 0 < rank < 1:
        raise TypeError(
            f"rank={rank:g} is not an integer; pass a whole number, or pass {name}={rank:g} to "
            f"choose the rank by its {name}."
        )
    if rank is not None:
        return RankRule(check_integer("rank", rank))
    if name == "error":
        return RankRule(1, check_real(name, target, high=1.0, include_high=True) ** 2, name)
    return RankRule(1, 1 - check_real(name, target, high=1.0, include_high=True))


def check_rank_or_auto(rank: Any, name: str, target: Any) -> RankRule:
    """`check_rank_rule` for the calls that can choose their rank. Beside a target, it is a cap."""
    if rank is None and target is None:
        raise ValueError(f"Got rank=None and {name}=None; pass one of them, or both.")
    if not isinstance(rank, str):
        if rank is None or target is None:
            return check_rank_rule(rank, name, target)
        return replace(check_rank_rule(None, name, target), cap=check_integer("rank", rank))
    if rank != "auto":
        raise TypeError(f"rank={rank!r} is not an integer; pass a whole number, or 'auto'.")
    if target is not None:
        raise ValueError(f"Both rank='auto' and {name}={target!r} choose the rank; pass only one.")
    return RankRule(1, is_auto=True)


def warn_capped(rank: int, share: float) -> None:
    """`share` is that of ‖A‖_F² which is left out."""
    warn_not_converged(
        f"At rank={rank} the error is still {math.sqrt(share):.3g}, with {1 - share:.3g} of the "
        "variance explained, which is short of what was asked for. Allow a higher rank, or ask "
        "for less."
    )


def check_rank_fits(rule: RankRule, shape: tuple[int, int], options: Options) -> None:
    if rule.rank > min(shape):
        raise ValueError(
            f"rank={rule.rank} exceeds the short side of a matrix of shape {shape}; "
            f"pass a rank from 1 to {min(shape)}."
        )
    if isinstance(options.sketch, Projection) and options.sketch.size < rule.rank:
        raise ValueError(
            f"sketch has size {options.sketch.size}, which is below rank={rule.rank}; "
            f"use a size of about {rule.rank + _TEXTBOOK_OVERSAMPLE}."
        )


def meets_tol(converged: bool, method: str, options: Options, dtype: DType) -> bool:
    """Whether a result may say that it has converged; if not, a warning names the remedy."""
    tol = options.tol
    if tol is None:
        return False
    tightest = max(epsilon(dtype), 0.0 if method == "exact" else TIGHTEST_TOL)
    if tol < tightest:
        remedy = f"{dtype} allows no tol below {tightest:.1e} here"
    elif (options.residual_tol or 1) < epsilon(dtype):
        remedy = f"{dtype} allows no residual_tol below {epsilon(dtype):.1e}"
    elif converged:
        return True
    elif options.power_iterations is not None:
        remedy = (
            f"raise power_iterations={options.power_iterations}, leave it out to iterate until "
            "tol is met, or pass tol=None to skip this check"
        )
    elif method == "power":
        remedy = "the spectrum is too flat for the power method, so use method='auto'"
    else:
        remedy = "use a larger tol or method='exact', and check that an operator's adjoint is right"
    also = f", or the residuals over {options.residual_tol:g}" if options.residual_tol else ""
    warn_not_converged(f"The values may be off by more than tol={tol:g}{also}: {remedy}.")
    return False
