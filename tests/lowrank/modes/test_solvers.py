import numpy as np
import scipy.sparse

from sketchlin.lowrank.modes import solvers


def test_a_large_graph_is_turned_down_without_an_ordering(rng, monkeypatch):
    line = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(24, 24))
    mesh = scipy.sparse.kron(scipy.sparse.kron(line, line), line, "csr")
    assert solvers.affordable_factoring(mesh)
    ends = rng.integers(60_000, size=(2, 250_000))
    links = scipy.sparse.csr_array((np.ones(250_000), tuple(ends)), shape=(60_000, 60_000))
    monkeypatch.delattr(solvers, "factoring_cost")
    assert solvers.affordable_factoring(links + links.T) is None
