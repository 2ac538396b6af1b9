"""Pickles name the modules that their classes and functions were in. Those names go on working."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

# A released module, and the one that holds its contents now.
_MOVED = {
    "_operands.dask": "_operands.containers.dask",
    "_operands.dense": "_operands.containers.dense",
    "_operands.frame": "_operands.containers.frame",
    "_operands.kernel_matrix": "kernels.kernel_matrix",
    "_operands.kernels": "kernels.functions",
    "_operands.operator": "_operands.containers.operator",
    "_operands.sparse": "_operands.containers.sparse",
    "lowrank.nystrom": "kernels.nystrom",
    "lowrank.nystrom_features": "kernels.nystrom_features",
    "lowrank.nystrom_result": "kernels.nystrom_result",
    "sketches.gaussian": "sketches.projections.gaussian",
    "sketches.hadamard": "sketches.projections.hadamard",
    "sketches.leverage": "sketches.sampling.leverage",
    "sketches.pool": "sketches.sampling.pool",
    "sketches.products": "sketches.projections.products",
    "sketches.projection": "sketches.projections.project",
    "sketches.sampling": "sketches.sampling.row_sampler",
    "sketches.sparse": "sketches.projections.sparse",
    "spectral.segmentation": "spectral.segmentation.segment",
}


def keep_released_names() -> None:
    """Make each released module forward to the new one, which is imported only if it is needed."""
    for old, new in _MOVED.items():
        # A module that has become a package exists already.
        module = sys.modules.setdefault(f"sketchlin.{old}", ModuleType(f"sketchlin.{old}"))
        vars(module)["__getattr__"] = functools.partial(_forwarded, f"sketchlin.{new}")


def _forwarded(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools ask every module for these.
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)
