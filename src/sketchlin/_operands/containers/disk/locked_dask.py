"""A Dask array over an HDF5 file, while this thread holds h5py's lock.

Dask's threads would wait for that lock for ever, and so would a lazy output. Such an array is
read like the file itself instead.
"""

import gc
import sys
from typing import Any

_CONTAINERS = dict, list, tuple


def would_deadlock(array: Any) -> bool:
    h5py = sys.modules.get("h5py")
    lock = getattr(sys.modules.get("h5py._objects"), "phil", None)
    if h5py is None or not getattr(lock, "_is_owned", bool)():
        return False
    seen, waiting = set(), [array.__dask_graph__()]
    while waiting:
        item = waiting.pop()
        if isinstance(item, h5py.HLObject):
            return True
        is_graph = isinstance(item, _CONTAINERS) or type(item).__module__.startswith("dask.")
        if is_graph and id(item) not in seen:
            seen.add(id(item))
            waiting += gc.get_referents(item)
    return False


class SynchronousSource:
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks = array.chunksize

    def __getitem__(self, key: Any) -> Any:
        return self.array[key].compute(scheduler="synchronous")
