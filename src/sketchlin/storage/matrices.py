"""What a pickle or a file holds for a `KernelMatrix`, and a pickle for a projection's operator."""

from typing import Any

from sketchlin._linalg.streams import RandomStream
from sketchlin._operands import as_operand, forms
from sketchlin._operands.columns import Names
from sketchlin._operands.labelled import bare_container
from sketchlin.kernels.functions import Kernel
from sketchlin.kernels.kernel_matrix import KernelMatrix, KernelOperand
from sketchlin.sketches.projections.gaussian import _GaussianMatrix, _OrthogonalMatrix
from sketchlin.sketches.projections.hadamard import _HadamardMatrix
from sketchlin.sketches.projections.products import ProjectionOperator
from sketchlin.sketches.projections.sections import RandomMatrix
from sketchlin.sketches.projections.sparse import _BernoulliMatrix, _SignMatrix
from sketchlin.storage.fields import REAL, Record, Schema, names_of, pickled, rows_of
from sketchlin.storage.results import KERNEL


def _container(points: Any) -> Any:
    if isinstance(points, KernelOperand):
        return _build_kernel_matrix(points.points, points.kernel, points.points.column_names)
    return bare_container(points)


def _export_kernel_matrix(matrix: KernelMatrix) -> dict[str, Any]:
    return {"points": _container(matrix._points), "column_names": matrix._points.column_names}


def _build_kernel_matrix(points: Any, kernel: Kernel, column_names: Names) -> KernelMatrix:
    matrix = KernelMatrix._of(as_operand(points, "X"), kernel)
    matrix._points.column_names = column_names
    return matrix


def _export_operator(operator: ProjectionOperator) -> dict[str, Any]:
    return {"n": operator.shape[1]}


def _build_operator(S: RandomMatrix, n: int) -> ProjectionOperator:
    return ProjectionOperator(S, n)


def _random_matrix(name: str, cls: type, options: str = "") -> Schema:
    def build(key: int, **fields: Any) -> Any:
        return cls(stream=RandomStream(key), **fields)

    return pickled(name, cls, f"size key {options}", build, lambda S: {"key": S.stream.key})


# A pickle keeps the points' container, but a file holds only arrays.
SAVED_KERNEL_MATRIX = Schema(
    "KernelMatrix",
    KernelMatrix,
    {"points": rows_of("n", "d", REAL), "kernel": Record(KERNEL), "column_names": names_of("d")},
    _build_kernel_matrix,
    lambda K: {"points": forms.loaded(K._points), "column_names": K._points.column_names},
)
MATRICES = (
    pickled(
        "KernelMatrix",
        KernelMatrix,
        "points kernel column_names",
        _build_kernel_matrix,
        _export_kernel_matrix,
    ),
    pickled(
        "ProjectionOperator",
        ProjectionOperator,
        "S n",
        _build_operator,
        _export_operator,
        derived=("shape", "dtype", "ndim", "_xp"),
    ),
)
RANDOM_MATRICES = (
    _random_matrix("gaussian", _GaussianMatrix),
    _random_matrix("orthogonal", _OrthogonalMatrix, "mixing"),
    _random_matrix("sparse_sign", _SignMatrix, "bands"),
    _random_matrix("bernoulli", _BernoulliMatrix, "density"),
    _random_matrix("hadamard", _HadamardMatrix),
)
