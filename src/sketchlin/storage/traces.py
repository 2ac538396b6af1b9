"""What a file holds for a trace, a diagonal and a spectral density."""

from typing import Any

from sketchlin._krylov.quadrature import Tridiagonals
from sketchlin._linalg.scaling import Scale
from sketchlin.storage.fields import COUNT, FLAG, NUMBER, Dense, Record, Schema, optional
from sketchlin.traces.density_result import SpectralDensityResult
from sketchlin.traces.function import Precision
from sketchlin.traces.result import DiagonalResult, TraceResult

_REPORT = {"converged": FLAG, "products": COUNT}


def _build_trace(real: float, imaginary: float | None, **report: Any) -> TraceResult:
    return TraceResult(real if imaginary is None else complex(real, imaginary), **report)


def _export_trace(result: TraceResult) -> dict[str, Any]:
    value = result.value
    return {"real": value.real, "imaginary": value.imag if isinstance(value, complex) else None}


_TRACE = Schema(
    "TraceResult",
    TraceResult,
    {
        "real": NUMBER,
        "imaginary": optional(NUMBER),
        "standard_error": NUMBER,
        **_REPORT,
    },
    _build_trace,
    _export_trace,
)
_DIAGONAL = Schema(
    "DiagonalResult", DiagonalResult, {"value": Dense("n"), "standard_error": NUMBER, **_REPORT}
)

_RULES = Dense("p s", ("float64",), finite=True)
_RUNS = Schema(
    "tridiagonals",
    Tridiagonals,
    {"alpha": _RULES, "beta": _RULES, "masses": Dense("p", ("float64",))},
)
_PRECISION = Schema(
    "precision",
    Precision,
    {
        "exponent": NUMBER,
        "entry_eps": NUMBER,
        "product_eps": NUMBER,
        "row_norm": optional(NUMBER),
        "noise": NUMBER,
        "is_definite": FLAG,
    },
    lambda exponent, **rest: Precision(Scale(int(exponent)), **rest),
    lambda precision: {"exponent": precision.scale.exponent},
)
_DENSITY = Schema(
    "SpectralDensityResult",
    SpectralDensityResult,
    {
        "nodes": _RULES,
        "weights": _RULES,
        "T": optional(Record(_RUNS)),
        "precision": Record(_PRECISION),
        **_REPORT,
    },
)

TRACES = _TRACE, _DIAGONAL, _DENSITY
