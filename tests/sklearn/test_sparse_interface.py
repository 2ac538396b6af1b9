import numpy as np
import pytest
import scipy.sparse
import sklearn

from sketchlin.sklearn import SparseRandomProjection, SpectralClustering, SpectralEmbedding

pytestmark = pytest.mark.skipif(
    "sparse_interface" not in sklearn.get_config(), reason="this scikit-learn has no such setting"
)


def outputs(X):
    projection = SparseRandomProjection(3, density=0.5, random_state=0).fit(X)
    graphs = [
        kind(2, affinity="nearest_neighbors", n_neighbors=15, random_state=0).fit(X)
        for kind in (SpectralClustering, SpectralEmbedding)
    ]
    sparse = projection.components_, projection.transform(X), *(g.affinity_matrix_ for g in graphs)
    return sparse, projection.inverse_transform(projection.transform(X.toarray()))


def test_sparse_outputs_follow_the_setting(rng):
    X = scipy.sparse.csr_matrix(rng.standard_normal((30, 8)))
    with sklearn.config_context(sparse_interface="spmatrix"):
        matrices, expected = outputs(X)
    with sklearn.config_context(sparse_interface="sparray"):
        arrays, restored = outputs(X)
    np.testing.assert_array_equal(restored, expected)
    for matrix, array in zip(matrices, arrays, strict=True):
        assert type(matrix) is scipy.sparse.csr_matrix and type(array) is scipy.sparse.csr_array
        np.testing.assert_array_equal(array.toarray(), matrix.toarray())
