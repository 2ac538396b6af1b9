"""What a file holds for each result, and for the sketches that wrap one."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array
from sketchlin._operands.columns import Names
from sketchlin._runtime.checks import check_choice
from sketchlin.equations.least_squares.result import LstsqResult
from sketchlin.equations.systems.driver import SolveResult
from sketchlin.kernels.functions import KERNEL_NAMES, Kernel
from sketchlin.kernels.nystrom import Nystrom
from sketchlin.kernels.nystrom_features import FeatureMap
from sketchlin.kernels.nystrom_result import NystromResult
from sketchlin.lowrank.eigh import EighResult
from sketchlin.lowrank.missing.model import FactorModel
from sketchlin.lowrank.missing.systems import packed_length
from sketchlin.lowrank.missing.unstored.model import RatingsModel
from sketchlin.lowrank.pca import PowerPCA
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.randomized_svd import RandomizedSVD
from sketchlin.lowrank.robust.driver import RobustPCAResult
from sketchlin.lowrank.stacks.result import StackedSVDResult
from sketchlin.lowrank.svd_result import SVDResult
from sketchlin.spectral.affinity import Landmarks
from sketchlin.spectral.embedding import EmbeddingResult
from sketchlin.spectral.graph import Nodes
from sketchlin.spectral.neighbours import Neighbours
from sketchlin.storage.fields import (
    COUNT,
    FLAG,
    INTEGER,
    NUMBER,
    REAL,
    TEXT,
    Dense,
    Either,
    Field,
    Many,
    Record,
    Schema,
    from_fields,
    length_of,
    names_of,
    optional,
    rows_of,
    since,
)
from sketchlin.storage.layouts import LAYOUT
from sketchlin.storage.seeds import SEED
from sketchlin.storage.sketches import PROJECTIONS

_REPORT: dict[str, Field] = {"error": NUMBER, "converged": FLAG, "method": TEXT, "passes": COUNT}


def _laid_out(cls: Any, fields: dict[str, Field]) -> Schema:
    """A file holds plain matrices, and beside them the layout that gives them shape and labels."""

    def export(result: Any) -> dict[str, Any]:
        plain = result._plain()
        return {name: getattr(plain, name) for name in cls._AXES}

    def build(layout: Any, **values: Any) -> Any:
        return from_fields(cls, values | {"layout": None})._laid_out(layout)

    return Schema(cls.__name__, cls, fields | {"layout": since(3, Record(LAYOUT))}, build, export)


_SVD = _laid_out(
    SVDResult,
    {
        "s": Dense("k", REAL),
        "Vh": Dense("k d"),
        "U": Dense("n k"),
        "column_names": since(3, Many(TEXT, "d")),
        "column_eps": since(3, Dense("d", REAL, finite=True)),
        "noise_threshold": since(3, NUMBER),
        **_REPORT,
    },
)
_STACKED_SVD = _laid_out(
    StackedSVDResult,
    {
        **_SVD.fields,
        "s": Dense("m k", REAL),
        "Vh": Dense("m k d"),
        "U": Dense("m n k"),
        "error": Dense("m", REAL),
        "stack": LAYOUT.fields["rows"],
    },
)
_ROBUST = Schema(
    "RobustPCAResult",
    RobustPCAResult,
    {"low_rank": Record(_SVD), "sparse": Dense("n d"), "converged": FLAG, "rounds": COUNT},
)
_EIGH = _laid_out(
    EighResult,
    {"eigenvalues": Dense("k", REAL), "eigenvectors": Dense("n k"), **_REPORT},
)
_GAP_MODEL = Schema(
    "gap_model",
    FactorModel,
    {
        "loadings": Dense("m d", finite=True),
        "doubts": Dense("m d", REAL, finite=True),
        "noise": Dense("d", REAL, finite=True),
        "unit": NUMBER,
    },
    lambda doubts, **fields: FactorModel(posterior_variances=doubts, **fields),
    lambda model: {"doubts": model.posterior_variances},
)


def _build_ratings_model(**fields: Any) -> RatingsModel:
    model = RatingsModel(**fields)
    is_positive = model.noise > 0 and (model.unit > 0).all()
    if not is_positive or model.moments.shape[1] != packed_length(model.means.shape[1]):
        raise ValueError("the model of ratings is inconsistent")
    return model


_RATINGS_MODEL = Schema(
    "ratings_model",
    RatingsModel,
    {
        "means": Dense("d m", finite=True),
        "moments": Dense("d p", finite=True),
        "noise": NUMBER,
        "origin": Dense("d", finite=True),
        "unit": Dense("d", REAL, finite=True),
    },
    _build_ratings_model,
)
_PCA = _laid_out(
    PCAResult,
    {
        "singular_values": Dense("k", REAL),
        "explained_variance_ratio": Dense("k", REAL),
        "mean": Dense("d"),
        "scale": optional(Dense("d", REAL)),
        "components": Dense("k d"),
        "whiten": FLAG,
        "n_rows": COUNT,
        "column_names": optional(Many(TEXT, "d")),
        "error_bound": optional(NUMBER),
        "column_weights": since(3, Dense("d", REAL, finite=True)),
        "column_eps": since(3, Dense("d", REAL, finite=True)),
        "noise_threshold": since(3, NUMBER),
        "gap_model": since(2, Record(_GAP_MODEL)),
        "ratings_model": since(3, Record(_RATINGS_MODEL)),
        **_REPORT,
    },
)


def _build_kernel(function: Any, **parameters: Any) -> Kernel:
    if not callable(function):  # Only a pickle can hold a function.
        check_choice("function", function, KERNEL_NAMES)
    kernel = Kernel(function, **parameters)
    if (function == "matern") != (kernel.nu is not None):
        raise ValueError("a Matérn kernel needs nu, and no other has it")
    return kernel


def _build_features(**fields: Any) -> FeatureMap:
    features = FeatureMap(**fields)
    indices, width = features.indices, features.input_width
    if features.kernel is not None:
        consistent = features.points is not None
    elif indices is not None:
        consistent = bool(((indices >= 0) & (indices < width)).all())
    else:
        consistent = len(features.weights) == width
    if not consistent:
        raise ValueError(f"the feature map does not fit rows of {width:,} columns")
    return features


KERNEL = Schema(
    "kernel",
    Kernel,
    {
        "function": TEXT,
        "gamma": optional(NUMBER),
        "degree": COUNT,
        "coef0": NUMBER,
        "nu": since(3, NUMBER),
        "length_scale": since(3, Dense("d", REAL, finite=True)),
    },
    _build_kernel,
)
_FEATURES = Schema(
    "features",
    FeatureMap,
    {
        "input_width": length_of("d"),
        "kernel": optional(Record(KERNEL)),
        "weights": Dense("m k"),
        "points": optional(rows_of("m", "d")),
        "indices": optional(Dense("m", INTEGER)),
        "column_names": names_of("d"),
    },
    _build_features,
)
_NYSTROM = Schema(
    "NystromResult",
    NystromResult,
    {
        "order": length_of("n"),
        "mean_diagonal": NUMBER,
        "landmarks": optional(Dense("size", INTEGER)),
        "features": Record(_FEATURES),
        "factor": Dense("n k"),
    },
)

_LANDMARKS = Schema(
    "landmarks",
    Landmarks,
    {
        "points": rows_of("m", "d"),
        "masses": Dense("m", REAL + INTEGER),
        "length": NUMBER,
        "gamma": optional(NUMBER),
        "breadth": since(2, COUNT),
    },
)
_NEIGHBOURS = Schema("neighbours", Neighbours, {"points": rows_of("m", "d", REAL), "count": COUNT})
_NODES = Schema("nodes", Nodes, {"width": length_of("d")})


def _build_embedding(**fields: Any) -> Any:
    graph, size = fields["graph"], len(fields["vectors"])
    if (fields["landmarks"] is None) == (graph is None):
        raise ValueError("an embedding needs either landmarks or a graph")
    if isinstance(graph, Neighbours) and not 0 < graph.count < size:
        raise ValueError(f"{size:,} points cannot have {graph.count:,} neighbours each")
    if isinstance(graph, Nodes) and graph.width != size:
        raise ValueError(f"the graph has {graph.width:,} nodes, but there are {size:,} vectors")
    return from_fields(EmbeddingResult, fields)


_EMBEDDING = Schema(
    "EmbeddingResult",
    EmbeddingResult,
    {
        "eigenvalues": Dense("k", REAL),
        "landmarks": optional(Record(_LANDMARKS)),
        "vectors": Dense("m k", REAL),
        "embedding": Dense("n k", REAL),
        "graph": since(2, Record(_NEIGHBOURS, _NODES)),
        "column_names": names_of("d"),
    },
    _build_embedding,
)


def _export_solution(result: LstsqResult | SolveResult) -> dict[str, Any]:
    x, residual = result.x, np.atleast_1d(result.residual)
    return {"x": x.reshape(len(x), -1), "residual": residual, "is_vector": x.ndim == 1}


def _build_solution(cls: Any, x: Array, residual: Array, is_vector: bool, **report: Any) -> Any:
    if is_vector:
        return cls(x.reshape(len(x)), residual.item(), **report)
    return cls(x, residual, **report)


def _export_lstsq(result: LstsqResult) -> dict[str, Any]:
    """The columns of several ridges stand side by side."""
    if result._n_ridges is None:
        return _export_solution(result)
    x = result.x.swapaxes(0, 1)
    residual = np.ravel(result.residual)
    return {"x": x.reshape(len(x), -1), "residual": residual, "is_vector": x.ndim == 2}


def _build_lstsq(x: Array, residual: Array, is_vector: bool, n_ridges: Any, **report: Any) -> Any:
    if n_ridges is None:
        return _build_solution(LstsqResult, x, residual, is_vector, **report)
    shape = (n_ridges,) if is_vector else (n_ridges, -1)
    x = x.reshape(len(x), *shape).swapaxes(0, 1)
    return LstsqResult(x, residual.reshape(shape), **report, _n_ridges=n_ridges)


_LSTSQ = Schema(
    "LstsqResult",
    LstsqResult,
    {
        "x": Dense("d m"),
        "residual": Dense("m", REAL),
        "is_vector": FLAG,
        "n_ridges": since(3, COUNT),
        "rank": COUNT,
        "converged": FLAG,
        "method": TEXT,
        "passes": COUNT,
    },
    _build_lstsq,
    _export_lstsq,
)
_SOLVE = Schema(
    "SolveResult",
    SolveResult,
    {
        "x": Dense("n m"),
        "residual": Dense("m", REAL),
        "is_vector": FLAG,
        "converged": FLAG,
        "method": TEXT,
        "passes": COUNT,
    },
    functools.partial(_build_solution, SolveResult),
    _export_solution,
)

RESULTS = _SVD, _STACKED_SVD, _PCA, _ROBUST, _EIGH, _NYSTROM, _EMBEDDING, _LSTSQ, _SOLVE


def _wrapper(cls: type, result: Schema, **options: Field) -> Schema:
    fields = {**options, "rng": SEED, "result": optional(Record(result))}
    build = functools.partial(_build_wrapper, cls)
    return Schema(cls.__name__, cls, fields, build, _export_wrapper, derived=("_column_names",))


def _export_wrapper(sketch: Any) -> dict[str, Any]:
    return {"result": _named(sketch._result, None)}


def _named(result: Any, names: Names) -> Any:
    """A sketch holds its SVD's column names itself, where older releases can read them."""
    return replace(result, _column_names=names) if isinstance(result, SVDResult) else result


def _build_wrapper(cls: type, *, result: Any, column_names: Names = None, **options: Any) -> Any:
    sketch = cls(**options)
    sketch._result, sketch._column_names = _named(result, column_names), column_names
    return sketch


_SOLVER: dict[str, Field] = {
    "rank": optional(length_of("k")),
    "tol": optional(NUMBER),
    "power_iterations": optional(COUNT),
    "oversample": optional(COUNT),
    "sketch": Either(TEXT, Record(*PROJECTIONS)),
}

DECOMPOSITION_SKETCHES = (
    _wrapper(
        RandomizedSVD,
        _SVD,
        error=optional(NUMBER),
        method=TEXT,
        column_names=names_of("d"),
        **_SOLVER,
    ),
    _wrapper(
        PowerPCA, _PCA, variance=optional(NUMBER), center=FLAG, scale=FLAG, whiten=FLAG, **_SOLVER
    ),
    _wrapper(
        Nystrom,
        _NYSTROM,
        size=length_of("size"),
        rank=optional(length_of("k")),
        landmarks=Either(TEXT, Dense("size", INTEGER)),
    ),
)
