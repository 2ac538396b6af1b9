"""Only labels in another order draw a warning."""

import numpy as np
import pandas as pd
import pytest

import sketchlin as sl

INDEXES = {
    "times": pd.to_datetime([None, *range(5)], utc=True),
    "objects": pd.Index([np.nan, 1, *"abcd"]),
    "integers": pd.Index([None, *range(5)], "Int64"),
    "text": pd.Index([None, *"abcde"], "string"),
    "levels": pd.MultiIndex.from_product([range(2), [None, "a", "b"]]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_with_a_missing_label(index, rng):
    A = pd.DataFrame(rng.standard_normal((6, 2)), index)
    for b in A[0], A[0].copy(), *(A[0].set_axis(other) for other in INDEXES.values()):
        np.testing.assert_allclose(sl.lstsq(A, b).x, [1, 0], atol=1e-12)
    with pytest.warns(UserWarning, match="index of b"):
        sl.lstsq(A, A[0].iloc[::-1])
