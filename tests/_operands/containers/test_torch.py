"""PyTorch tensors. `make test-torch` runs these, and a run of the whole suite leaves them out.

PyTorch is too large for the test extra, and brings thread pools that other tests would count.
"""

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator

import sketchlin as sl
from sketchlin._operands import as_operand, forms
from sketchlin._operands.containers.adapter import Axis
from sketchlin._operands.dispatch import adapter_of

DENSE = {
    "parameter": torch.nn.Parameter,
    "bfloat16": torch.Tensor.bfloat16,
    "float16": torch.Tensor.half,
}
SPARSE = {
    "coo": torch.Tensor.to_sparse,
    "whole rows": lambda tensor: tensor.to_sparse(1),
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
    "coo of bfloat16": lambda tensor: tensor.bfloat16().to_sparse(),
}


@pytest.fixture
def A(rng):
    """Small whole numbers, which every dtype holds exactly."""
    return rng.poisson(0.7, (30, 8)).astype("f4")


def test_a_dense_tensor_is_not_copied(A):
    assert np.shares_memory(forms.dense(as_operand(torch.nn.Parameter(torch.from_numpy(A)))), A)


@pytest.mark.parametrize("kind", DENSE | SPARSE)
def test_a_tensor_is_read_as_its_array(A, kind):
    operand = as_operand((DENSE | SPARSE)[kind](torch.from_numpy(A)))
    assert operand.is_sparse == (kind in SPARSE)
    np.testing.assert_array_equal(forms.dense(operand), A, strict=True)


@pytest.mark.parametrize("convert", [*DENSE.values(), SPARSE["coo"]], ids=[*DENSE, "coo"])
def test_a_vector_is_one_row(A, convert):
    result, row = sl.pca(A, 2), convert(torch.from_numpy(A[0]))
    np.testing.assert_allclose(result.transform(row), result.transform(A[0]), strict=True)


def test_a_lazy_conjugate_is_resolved(A):
    conjugate = (1j * torch.from_numpy(A)).conj()
    np.testing.assert_array_equal(forms.dense(as_operand(conjugate)), -1j * A)


def test_integer_duplicates_do_not_overflow():
    twice = torch.sparse_coo_tensor([[0, 0], [0, 0]], [200, 200], dtype=torch.uint8)
    assert sl.svd(twice, 1).s == pytest.approx([400])


def test_three_axes_are_refused(A):
    with pytest.raises(ValueError, match=r"\(30, 2, 4\), but a matrix has two axes"):
        sl.project(torch.from_numpy(A).reshape(30, 2, 4), 1)


def test_fill_gives_a_numpy_array(A):
    assert type(sl.pca(A, 2).fill(torch.from_numpy(A))) is np.ndarray


@pytest.mark.filterwarnings("error")
def test_an_output_is_wrapped_on_the_tensors_device(A):
    for values in A, A[::-1], np.broadcast_to(A, A.shape):
        wrapped = adapter_of(torch.empty(0)).wrap(values, Axis(), Axis())
        np.testing.assert_array_equal(wrapped.numpy(), values, strict=True)
    assert adapter_of(torch.empty(0, device="meta")).wrap(A, Axis(), Axis()).is_meta


def test_a_list_of_tensors_that_need_gradients(rng):
    X = rng.standard_normal((20, 4))
    rows = list(torch.tensor(X, requires_grad=True))
    for given in rows, [list(row) for row in rows]:
        np.testing.assert_allclose(sl.svd(given, 2).s, np.linalg.svdvals(X)[:2])


def test_the_batches_of_a_data_loader(rng):
    X, data = torch.tensor(rng.standard_normal((65, 4))), torch.utils.data
    loader = data.DataLoader(data.TensorDataset(X), batch_size=16)
    np.testing.assert_allclose(sl.svd(loader, 2).s, np.linalg.svdvals(X.numpy())[:2])
    scores = np.vstack([sl.pca(loader, 2).transform(batch) for batch in loader])
    np.testing.assert_allclose(scores, sl.pca(X, 2).transform(X))
    with pytest.raises(TypeError, match="samples and labels"):
        sl.pca(data.DataLoader(data.TensorDataset(X, X[:, 0]), batch_size=16), 2)


def test_an_operator_over_a_single_precision_tensor(rng):
    T = torch.tensor(rng.standard_normal((200, 30)), dtype=torch.float32)
    times, back = (lambda x, S=S: (S @ torch.from_numpy(x)).numpy() for S in (T, T.T))
    A = LinearOperator(T.shape, times, back, dtype="f4")
    np.testing.assert_allclose(sl.svd(0.5 * A, 2).s, np.linalg.svdvals(T.numpy())[:2] / 2, 1e-3)
    np.testing.assert_allclose(sl.lstsq(A, T.numpy() @ np.ones(30)).x, 1, 1e-4)
