"""Save sketches and results to one versioned .npz format, without pickle."""

import os
import stat
from contextlib import suppress
from typing import Any

from sketchlin.storage import pickles
from sketchlin.storage.archive import NotReadable, open_archive, write_archive
from sketchlin.storage.fields import Reading, Record, Writing, parts_of
from sketchlin.storage.matrices import MATRICES, RANDOM_MATRICES, SAVED_KERNEL_MATRIX
from sketchlin.storage.results import DECOMPOSITION_SKETCHES, RESULTS
from sketchlin.storage.skeletons import SKELETONS
from sketchlin.storage.sketches import SKETCHES
from sketchlin.storage.streams import ONE_PASS
from sketchlin.storage.traces import TRACES

__all__ = ["load", "save"]

_SAVED = (*SKETCHES, *DECOMPOSITION_SKETCHES, *RESULTS, *SKELETONS, *TRACES)
_ANY = Record(*_SAVED, SAVED_KERNEL_MATRIX)

pickles.register((*_SAVED, *MATRICES), (*parts_of(_SAVED), *RANDOM_MATRICES, *ONE_PASS))


def save(sketch_or_result: object, path: str | os.PathLike[str]) -> None:
    """Write a sketch or a result to a file, which `load` and `numpy.load` can read.

    The file appears whole or not at all: if writing fails, whatever was at `path` stays.

    Parameters
    ----------
    sketch_or_result : sketch or result
        Any of the library's, fitted or not. Dask outputs in it are computed, and saved as NumPy
        arrays. A `KernelMatrix` is saved with its points. A kernel that is a Python function
        cannot be saved.
    path : str or path
        Used as given; by convention it ends in ``.npz``. A symbolic link is followed. A pipe or a
        device is refused.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np, sketchlin as sl
    >>> A = np.random.default_rng(0).standard_normal((1000, 20))
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "sketch.npz")
    ...     sl.save(sl.RowSampler(50, rng=0).update(A[:600]), path)
    ...     resumed = sl.load(path).update(A[600:])
    >>> np.array_equal(resumed.matrix, sl.RowSampler(50, rng=0).fit(A).matrix)
    True
    """
    if not _ANY.holds(sketch_or_result):
        raise TypeError(
            f"sketch_or_result is a {type(sketch_or_result).__name__}; pass one of sketchlin's own "
            "sketches or results, then the path. For a plain array, use numpy.save."
        )
    path = _check_path(path)
    writing = Writing()
    content = _ANY.encode(sketch_or_result, "", writing)
    write_archive(path, content, writing.arrays, writing.version)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. A streaming sketch carries on as if it had never stopped.

    Loading runs no code from the file, and checks every declared size before it allocates.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    sketch or result
        Of the class that was saved.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not sketchlin's, or of a newer version of the format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np, sketchlin as sl
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "svd.npz")
    ...     sl.save(sl.svd(np.diag([3.0, 2.0, 1.0]), 2), path)
    ...     sl.load(path).s.round(6)
    array([3., 2.])
    """
    with open_archive(_check_path(path)) as archive:
        kind = archive.content["type"]
        if not _ANY.recognises(archive.content):
            raise NotReadable(
                f"holds a {kind!r:.60}, which this sketchlin does not know; upgrade sketchlin"
            )
        return _ANY.decode(archive.content, "", Reading(archive))


def _check_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}; pass a string or a pathlib.Path.")
    name = os.fsdecode(path)
    if os.path.isdir(name):  # The system's own error says so.
        return name
    if os.path.basename(name) in ("", os.curdir, os.pardir):
        raise ValueError(f"path={name!r} has no file name; end it in one, such as 'sketch.npz'.")
    # Saving would replace a pipe or a device, and loading cannot seek in one.
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(os.stat(name).st_mode):
            raise ValueError(
                f"path={name!r} is not a regular file, but a pipe, a socket or a device; "
                "pass the path of a file, and copy its bytes."
            )
    return name
