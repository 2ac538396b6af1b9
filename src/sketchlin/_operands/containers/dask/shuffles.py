"""Make the shuffles behind a Dask frame give their rows in the same order on every pass.

Without a client, `set_index`, `merge` and `shuffle` append each partition's rows to files, in the
order in which threads finish. Here each append waits for the one before it. That order depends on
the partitions alone, so it is also the same for two choices of columns, as for `lstsq`'s A and b.
"""

from typing import Any

import dask.array
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef


def with_ordered_shuffles(array: Any, step: int = 1) -> Any:
    graph = array.__dask_graph__()
    layers = {
        name: _ordered(layer, step)
        for name, layer in graph.layers.items()
        if layer.is_materialized() and any(map(_is_append, layer))
    }
    if not layers:
        return array
    graph = HighLevelGraph({**graph.layers, **layers}, graph.dependencies)
    return dask.array.Array(graph, array.name, array.chunks, meta=array._meta)


def has_loose_order(array: Any) -> bool:
    """Whether Dask's own order of the rows depends on its threads, judging by the first chunk."""
    forward, backward = (with_ordered_shuffles(array, step) for step in (1, -1))
    if forward is array:
        return False
    first, second = (each.blocks[0].compute() for each in (forward, backward))
    return not np.array_equal(first, second, equal_nan=True)


def _is_append(key: Any) -> bool:
    return isinstance(key, tuple) and str(key[0]).startswith("shuffle-partition-")


def _ordered(layer: Any, step: int) -> dict[Any, Any]:
    tasks: dict[Any, Any] = convert_legacy_graph(dict(layer))
    for name, index in filter(_is_append, layer):
        if (name, index - step) in tasks:
            key = name, index
            tasks[key] = Task(key, _last, TaskRef((name, index - step)), tasks[key])
    return tasks


def _last(*values: Any) -> Any:
    return values[-1]
