"""Components without variance. A solver leaves their directions to its rounding."""

from dataclasses import replace

import numpy as np

from sketchlin._linalg.orthonormal import orthonormalize
from sketchlin._linalg.seeds import as_generator, fixed_probes
from sketchlin._linalg.types import double_dtype
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin.lowrank.pca_result import PCAResult


def with_null_components(result: PCAResult, rank: int) -> PCAResult:
    """A result that leaves nothing out, at `rank`. Its null components follow from the others.

    So they do not depend on the order of the rows, or on whether rows are repeated or weighted.
    """
    k, (found, d) = int(np.count_nonzero(result.singular_values)), result.components.shape
    if k == rank:
        return result
    dtype = double_dtype(result.components.dtype)
    check_fits_in_memory("The components", (3, rank, d), dtype, "ask for fewer")
    Vh = result.components[:k].astype(dtype, copy=False)
    null = orthonormalize(fixed_probes(rank - k, d, dtype), as_generator(0), against=Vh)[0]
    return replace(
        result,
        components=np.vstack([Vh, null], dtype=result.components.dtype),
        singular_values=np.pad(result.singular_values, (0, rank - found)),
        explained_variance_ratio=np.pad(result.explained_variance_ratio, (0, rank - found)),
    )
