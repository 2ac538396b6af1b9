"""Pickles of 0.1.0 and 0.2.0 name private modules and hold our classes' insides. They still load.

Each name in them is found through `_PLACES`. A private object loads as a bare set of attributes,
and none of its methods is called. Its public owner then has `translate` turn those into records,
from which the current schemas build the object. So this file describes only the past: a private
class may move, change or go without a change here.
"""

import functools
import pkgutil
import sys
from collections.abc import Callable, Iterable
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sketchlin._operands.row_source import stack

#: An object's old attributes, by their names without a leading underscore; or a record.
Fields: TypeAlias = dict[str, Any]

# Each released module, and the names that pickles look for in it.
_PLACES = {
    # Both releases.
    "_linalg.checks": "ConvergenceWarning",
    "_linalg.streams": "RandomStream",
    "_operands.base": "Tally _MappedOperand",
    "lowrank.eigh": "EighResult eigh",
    "lowrank.one_pass": "OnePassPCA",
    "lowrank.pca": "PowerPCA pca",
    "lowrank.pca_result": "PCAResult",
    "lowrank.randomized_svd": "RandomizedSVD svd",
    "lowrank.scatter": "Truncated _GramSum _Sketched _Triangle",
    "lowrank.svd_result": "SVDResult",
    "protocol": "Sketch StreamingSketch",
    "sketches.buffer": "Buffer",
    "sketches.coverage": "Coverage",
    "sketches.frequent_directions": "FrequentDirections",
    "sklearn._clustering": "SpectralClustering",
    "sklearn._decomposition": "PCA TruncatedSVD",
    "sklearn._nystroem": "Nystroem _InverseRoot",
    "sklearn._projection": "RandomProjection",
    "sklearn._streaming": "IncrementalPCA StreamingPCA _Stream",
    "spectral.affinity": "Landmarks",
    "spectral.clustering": "spectral_clustering",
    "spectral.embedding": "EmbeddingResult spectral_embedding",
    # Only 0.1.0.
    "_operands.dask": "DaskOperand _Reader",
    "_operands.dense": "DenseOperand",
    "_operands.frame": "_ColumnsOperand",
    "_operands.kernel_matrix": "KernelMatrix KernelOperand",
    "_operands.kernels": "Kernel",
    "_operands.operator": "OperatorOperand",
    "_operands.sparse": "SparseOperand",
    "lowrank.nystrom": "Nystrom nystrom",
    "lowrank.nystrom_features": "FeatureMap",
    "lowrank.nystrom_result": "NystromResult",
    "sketches.gaussian": "GaussianProjection _GaussianMatrix _OrthogonalMatrix",
    "sketches.hadamard": "HadamardProjection _HadamardMatrix",
    "sketches.leverage": "LeverageSampler leverage_scores",
    "sketches.pool": "Pool Sample",
    "sketches.products": "ProjectionOperator",
    "sketches.projection": "project",
    "sketches.sampling": "RowSampler",
    "sketches.sparse": "SparseProjection _BernoulliMatrix _SignMatrix",
    "spectral.segmentation": "segment_image",
    # Only 0.2.0.
    "_operands.blocks": "ShiftedSparse",
    "_operands.containers.dask": "DaskOperand _Reader",
    "_operands.containers.dense": "DenseOperand",
    "_operands.containers.frame": "Converted _ColumnsOperand _with_nan",
    "_operands.containers.operator": "OperatorOperand _Guard",
    "_operands.containers.sparse": "SparseOperand",
    "_operands.passes": "Tally",
    "_operands.views.gaps": "NoGaps",
    "kernels.functions": "Kernel",
    "kernels.kernel_matrix": "KernelMatrix KernelOperand",
    "kernels.nystrom": "Nystrom nystrom",
    "kernels.nystrom_features": "FeatureMap",
    "kernels.nystrom_result": "NystromResult",
    "lowrank.gaps.model": "GapModel",
    "lowrank.skeletons.cur": "CURResult cur",
    "lowrank.skeletons.interpolative": "InterpolativeResult interpolative",
    "lowrank.streams.discards": "Discards",
    "lowrank.streams.truncation": "Truncation",
    "lstsq.driver": "lstsq",
    "lstsq.result": "LstsqResult",
    "sketches.projections.gaussian": "GaussianProjection _GaussianMatrix _OrthogonalMatrix",
    "sketches.projections.hadamard": "HadamardProjection _HadamardMatrix",
    "sketches.projections.products": "ProjectionOperator",
    "sketches.projections.project": "project",
    "sketches.projections.sparse": "SparseProjection _BernoulliMatrix _SignMatrix",
    "sketches.randomized_buffer": "RandomizedBuffer",
    "sketches.sampling.leverage": "LeverageSampler leverage_scores",
    "sketches.sampling.pool": "Pool Sample",
    "sketches.sampling.row_sampler": "RowSampler",
    "sklearn._graph.embedding": "SpectralEmbedding",
    "sklearn._kernel.choice": "KernelChoice",
    "sklearn._kernel.pca": "KernelPCA",
    "sklearn._kernel.spectrum": "Spectrum",
    "sklearn._solver": "randomized_svd",
    "sklearn._stored_projection": "GaussianRandomProjection SparseRandomProjection",
    "spectral.graph": "Nodes",
    "spectral.neighbours": "Neighbours",
    "spectral.segmentation.segment": "segment_image",
    "trace.driver": "TraceResult trace",
}
# The one class that users hold, but that has no public name.
_UNEXPORTED = {"ProjectionOperator": "sketchlin.storage.matrices:ProjectionOperator"}


def keep_released_names() -> None:
    """Make each released module answer for the names that it has lost, or stand in for it.

    A module that still exists is reached only once it is imported. So `sketchlin.sklearn` calls
    this again, and any other module that is imported late must keep its names or change its own.
    """
    for place in _PLACES:
        name = f"sketchlin.{place}"
        if name not in sys.modules and not _exists(place):
            # Not through an import, which would replace a function such as `sl.trace`.
            sys.modules[name] = ModuleType(name)
        if name in sys.modules:
            vars(sys.modules[name])["__getattr__"] = functools.partial(_find, place)


def _exists(place: str) -> bool:
    *folders, module = place.split(".")
    spec = PathFinder.find_spec(module, [str(Path(__file__).parents[1].joinpath(*folders))])
    return spec is not None and spec.origin is not None


@functools.cache
def _find(place: str, name: str) -> Any:
    if name not in _PLACES[place].split():
        raise AttributeError(f"module 'sketchlin.{place}' has no attribute {name!r}")
    if name in _UNEXPORTED:
        return pkgutil.resolve_name(_UNEXPORTED[name])
    package = pkgutil.resolve_name("sketchlin.sklearn" if "sklearn" in place else "sketchlin")
    if name in package.__all__:
        return getattr(package, name)
    return type(name, (_Attributes,), {"__module__": f"sketchlin.{place}"})


class _Attributes:
    """Stands in for a private class that is gone. A named tuple passes its items, all unused."""

    def __new__(cls, *items: Any) -> "_Attributes":
        return super().__new__(cls)


def translate(name: str, fields: Iterable[str], state: dict[str, Any]) -> tuple[Fields, Fields]:
    """The record for the old `state` of a public object, and the attributes that it leaves over."""
    is_estimator = name.startswith("sklearn.")
    # An estimator's public attributes are its parameters, whatever their names.
    own = {key: value for key, value in state.items() if key[0] == "_" or not is_estimator}
    old = _stripped(own)
    old |= _PUBLIC[name](old) if name in _PUBLIC else {}
    record = {"type": name} | {key: _translated(old.get(key)) for key in fields}
    used = {*fields, *_SPENT.get(name, "").split()}
    if _PUBLIC.get(name) is _sketch:
        used.add("stream")
    return record, {k: v for k, v in state.items() if k not in own or k.lstrip("_") not in used}


def _translated(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_translated, value))
    if _old_class(value) not in _PRIVATE:
        return value
    name, fields, *changes = _PRIVATE[_old_class(value)]
    old = _stripped(vars(value))
    for change in changes:
        old |= change(old)
    return {"type": name} | {key: _translated(old.get(key)) for key in fields.split()}


def _old_class(value: Any) -> str | None:
    return type(value).__name__ if type(value).__module__.startswith("sketchlin.") else None


def _stripped(attributes: dict[str, Any]) -> Fields:
    """Where a user added the same name without the underscore, ours wins."""
    return attributes | {key[1:]: value for key, value in attributes.items() if key[0] == "_"}


def _key(old: Fields) -> Fields:
    return {"key": vars(old["stream"])["key"] if old.get("stream") else None}


def _sketch(old: Fields) -> Fields:
    return _key(old) | {"coverage": vars(old["coverage"])["spans"] if "coverage" in old else None}


def _dtype_name(old: Fields) -> Fields:
    return {"dtype": old["dtype"].name}


def _pool(old: Fields) -> Fields:
    candidates = old["candidates"]
    return {
        "rows": stack(list(old["pieces"]))[candidates["slot"]],
        "positions": candidates["position"],
        "words": candidates["word"],
        "roots": candidates["root"],
        "total": old["total"].as_integer_ratio(),
    }


def _trace(old: Fields) -> Fields:
    value = old["value"]
    return {"real": value.real, "imaginary": value.imag if isinstance(value, complex) else None}


def _lstsq(old: Fields) -> Fields:
    x, residual = old["x"], np.atleast_1d(old["residual"])
    return {"x": x.reshape(len(x), -1), "residual": residual, "is_vector": x.ndim == 1}


def _kernel_matrix(old: Fields) -> Fields:
    names = vars(old["points"]).get("column_names")
    return {"points": _container(old["points"]), "column_names": names}


def _container(operand: Any) -> Any:
    """The user's data in an old operand. The schema wraps it anew."""
    old = vars(operand)
    match _old_class(operand):
        case "DenseOperand" | "DaskOperand":
            return old["array"]
        case "SparseOperand":
            return old["given"]
        case "OperatorOperand":
            return _unguarded(old["operator"])
        case "_MappedOperand":  # It only checked for missing values.
            return _container(old["base"])
        case "_ColumnsOperand":
            return np.array([_column(each, old["dtype"]) for each in old["columns"]]).T
        case "KernelOperand":
            kernel = _translated(old["kernel"])
            return {"type": "KernelMatrix", "kernel": kernel, **_kernel_matrix(old)}
    raise ValueError(f"The pickle holds a {type(operand).__name__}, which no release wrote.")


def _column(column: Any, dtype: Any) -> Any:
    if _old_class(column) == "Converted":
        values, convert = vars(column)["values"], vars(column)["convert"]
        # An array's converter was ours. It only turned missing values, which were refused, to NaN.
        column = values if isinstance(values, np.ndarray) else convert(values)
    return np.asarray(column, dtype)


def _unguarded(operator: Any) -> Any:
    """The user's operator, without the guard that 0.2.0 puts around each of its parts."""
    if _old_class(operator) == "_Guard":
        return vars(operator)["operator"]
    if type(operator).__module__ != LinearOperator.__module__:
        return operator
    parts = getattr(operator, "args", ())
    if any(isinstance(part, LinearOperator | _Attributes) for part in parts):
        return type(operator)(*map(_unguarded, parts))
    return operator


# A private class: its record's type, the fields, and what gives those that were no attributes.
_PRIVATE: dict[str | None, tuple[Any, ...]] = {
    "Buffer": ("buffer", "dtype kept pending loss", _dtype_name),
    "RandomizedBuffer": ("buffer", "dtype kept pending loss", _dtype_name),
    "Pool": ("pool", "dtype positions words roots rows total", _dtype_name, _pool),
    "_GaussianMatrix": ("gaussian", "size key", _key),
    "_OrthogonalMatrix": ("orthogonal", "size key mixing", _key),
    "_SignMatrix": ("sparse_sign", "size key bands", _key),
    "_BernoulliMatrix": ("bernoulli", "size key density", _key),
    "_HadamardMatrix": ("hadamard", "size key", _key),
    "GapModel": ("gap_model", "loadings doubts noise unit"),
    "Kernel": ("kernel", "function gamma degree coef0"),
    "FeatureMap": ("features", "input_width kernel weights points indices column_names"),
    "Landmarks": ("landmarks", "points masses length gamma breadth"),
    "Neighbours": ("neighbours", "points count"),
    "Nodes": ("nodes", "width"),
    "OnePassPCA": (
        "one_pass_pca",
        "size n_rows dtype column_names exponent origin mean squares varies waiting scatter",
        lambda old: {"waiting": old.get("waiting", ())},
    ),
    "_Triangle": ("r_factor", "rows"),
    "_GramSum": ("gram_sum", "sum waiting heavy"),
    "Truncated": (
        "truncated",
        "size kept pending probed loss squares key cuts",
        lambda old: vars(old["rows"]) | vars(old["rows"].discards),
    ),
    "_Sketched": ("sketched", "sketch"),
    "ShiftedSparse": ("shifted_sparse", "sparse left right"),
    "_Stream": (
        "stream",
        "summary result has_new_signs",
        lambda old: {"has_new_signs": old.get("has_new_signs", False)},
    ),
    "KernelChoice": ("kernel_choice", "kernel is_semidefinite"),
    "Spectrum": ("spectrum", "values vectors mean weights"),
    "_InverseRoot": ("features", "weights input_width kernel points"),
}
# A public class, and what gives those of its schema's fields that were no attributes.
_PUBLIC: dict[str, Callable[[Fields], Fields]] = {
    "FrequentDirections": _sketch,
    "GaussianProjection": _sketch,
    "HadamardProjection": _sketch,
    "LeverageSampler": _sketch,
    "RowSampler": _sketch,
    "SparseProjection": _sketch,
    "KernelMatrix": _kernel_matrix,
    "LstsqResult": _lstsq,
    "ProjectionOperator": lambda old: {"n": old["shape"][1]},
    "TraceResult": _trace,
}
# Old attributes that are no fields, and are not kept: sources of fields, and caches.
_SPENT = {
    "NystromResult": "trace_error eigenvalues eigenvectors gram_eigenpairs",
    "ProjectionOperator": "shape dtype ndim xp",
    "TraceResult": "value",
}
