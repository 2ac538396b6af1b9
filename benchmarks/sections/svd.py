"""`svd` and `eigh` beside the other libraries' truncated decompositions."""

import functools
import importlib.util
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import Score, relative_error
from benchmarks.machine import add_shares, counted
from benchmarks.peers.contest import Rivals, contest, fastest, values_score
from benchmarks.peers.solvers import (
    ARPACK,
    EIGSH,
    LOBPCG,
    PROPACK,
    SCIKIT_LEARN,
    Call,
    power_methods,
)
from benchmarks.peers.tuning import Problem, finalists
from benchmarks.report import Race, Section

_EIGENPAIRS = 16, 64
_LAYER_RANKS = 16, 128


def main() -> Section:
    section = Section("SVD and eigenvectors", packages=["scikit-learn", "fbpca", "torch", "numba"])
    section.text("""
        The error is the largest relative one of a non-zero value. A peer that is shown with options
        is the fastest that a search, knowing the exact answer, found to reach 1e-3. For an SVD the
        search covers SciPy's `svds` and, on dense data, `randomized_svd`, `fbpca` and
        `torch.svd_lowrank`. The layers' time is for all eight, and their second peer is the
        fastest of those for each. `eigh` finds the small end of the normalised Laplacian L;
        `eigsh` gets I − L ready-made.
    """)
    races = [each for name in ("fashion", "video", "photo", "text") for each in _real(name)]
    races += [each for rank in _LAYER_RANKS for each in _layers(rank)]
    races += [*_single_precision(), *_operator(), *_rank_two(), *_against_exact()]
    races += [each for rank in _EIGENPAIRS for each in _smallest_pairs(rank)]
    races += _stack(section)
    section.races(races)
    add_shares(section, races)
    return section


def _problem(name: str, *, dtype: str = "float64", rank: int = 0) -> Problem:
    A, rank = datasets.matrix(name).astype(dtype, copy=False), rank or datasets.RANKS[name]
    return Problem(f"{name}_{dtype}_rank_{rank}", A, rank, datasets.singular_values(name))


def _tuned(problem: Problem) -> Rivals:
    # On sparse data the power methods spend their time on the width of their blocks, and trail far.
    powers = power_methods() if isinstance(problem.A, np.ndarray) else []
    return finalists([*powers, ARPACK, PROPACK], problem)


def _races(work: str, problem: Problem, **options: Any) -> list[Race]:
    ours = functools.partial(sl.svd, problem.A, problem.rank)
    score = functools.partial(values_score, exact=problem.exact)
    return contest(f"{work}, rank {problem.rank}", ours, score, **options)


def _real(name: str) -> list[Race]:
    problem = _problem(name)
    defaults = {(SCIKIT_LEARN.name, ""): SCIKIT_LEARN.prepare(problem.A, problem.rank, {})}
    is_sparse = scipy.sparse.issparse(problem.A)
    races = _races(name, problem, each=defaults, best_of=_tuned(problem), fast=is_sparse)
    return counted(races, [problem.A], problem.rank)


def _layer_problems(rank: int) -> list[Problem]:
    exact = datasets.layer_singular_values()
    return [
        Problem(f"layer_{name}_rank_{rank}", A, rank, exact[name])
        for name, A in datasets.layers().items()
    ]


def _layers(rank: int) -> list[Race]:
    problems = _layer_problems(rank)
    matrices = [problem.A for problem in problems]

    def score(results: list[Any]) -> Score:
        scores = map(values_score, results, (problem.exact for problem in problems))
        errors, methods, passes = zip(*scores, strict=True)
        mean_passes = float(np.average(passes, weights=[A.size for A in matrices]))
        return Score(max(errors), ", ".join(sorted(set(methods))), mean_passes)

    def best(problem: Problem) -> Call:
        rivals = _tuned(problem)
        return rivals[fastest(rivals, functools.partial(values_score, exact=problem.exact))]

    defaults = [SCIKIT_LEARN.prepare(A, rank, {}) for A in matrices]
    tuned = [best(problem) for problem in problems]
    races = contest(
        f"layers, rank {rank}",
        lambda: [sl.svd(A, rank) for A in matrices],
        score,
        each={
            (SCIKIT_LEARN.name, ""): lambda: [call() for call in defaults],
            ("the fastest", "by layer"): lambda: [call() for call in tuned],
        },
    )
    return counted(races, matrices, rank)


def _single_precision() -> list[Race]:
    problem = _problem("video", dtype="float32")
    return _races("video as float32", problem, best_of=_tuned(problem))


def _operator() -> list[Race]:
    text = _problem("text")
    # The operator's products are the matrix's, so it has the matrix's name and shares its search.
    problem = Problem(text.name, aslinearoperator(text.A), text.rank, text.exact)
    return _races("text as an operator", problem, best_of=_tuned(problem))


def _rank_two() -> list[Race]:
    problem = _problem("text", rank=2)
    return _races("text", problem, best_of=finalists([ARPACK, PROPACK, LOBPCG], problem))


def _against_exact() -> list[Race]:
    def full_svd(A: Array, rank: int) -> Array:
        """LAPACK is quicker on the tall orientation."""
        return np.linalg.svd(A if len(A) > len(A.T) else A.T, full_matrices=False).S[:rank]

    tiny = np.random.default_rng(0).standard_normal((40, 20))
    problems = {"video": _problem("video"), "40×20": Problem("", tiny, 5, np.linalg.svdvals(tiny))}
    races = []
    for work, problem in problems.items():
        exact = {("`numpy.linalg.svd`", ""): functools.partial(full_svd, problem.A, problem.rank)}
        races += _races(work, problem, each=exact)
    return races


def _stack(section: Section) -> list[Race]:
    """The 72 attention heads of two layers, and 72 blocks of their MLPs of the same shape."""
    wide = [A for name, A in datasets.layers().items() if name.endswith(("c_attn", "c_fc"))]
    stack = np.stack([block for A in wide for block in np.hsplit(A[:, : 36 * 64], 36)])
    exact, rank = np.linalg.svdvals(stack.astype(np.float64)), 8

    def score(result: Any) -> Score:
        values = np.asarray(tuple(result)[1])[:, :rank]
        error = max(map(relative_error, values, exact))
        is_ours = isinstance(result, sl.SVDResult)
        return Score(error, result.method, result.passes) if is_ours else Score(error)

    peers = {("`numpy.linalg.svd`", ""): lambda: np.linalg.svd(stack, full_matrices=False)}
    if importlib.util.find_spec("torch"):
        torch = importlib.import_module("torch")
        tensor = torch.from_numpy(stack)
        peers["`torch.linalg.svd`", ""] = lambda: torch.linalg.svd(tensor, full_matrices=False)
    else:
        section.text("PyTorch is not installed, so the stack has no row for `torch.linalg.svd`.")
    work = f"a stack of {len(stack)} matrices of 768×64, rank {rank}"
    return contest(work, functools.partial(sl.svd, stack, rank), score, each=peers)


def _smallest_pairs(rank: int) -> list[Race]:
    L = datasets.neighbours_laplacian()
    adjacency = (scipy.sparse.eye_array(L.shape[0]) - L).tocsr()
    values = datasets.neighbours_eigenvalues()
    # Negated, so that they descend, and without the zero that comes first.
    problem = Problem(f"neighbours_rank_{rank}", adjacency, rank, -values[1:])

    def score(result: Any) -> Score:
        if isinstance(result, sl.EighResult):
            error = relative_error(-result.eigenvalues[1:], problem.exact)
            return Score(error, result.method, result.passes)
        return Score(relative_error(result, problem.exact))

    ours = functools.partial(sl.eigh, L, rank, which="smallest")
    work = f"`eigh`, neighbours, {rank} pairs"
    races = contest(work, ours, score, best_of=finalists([EIGSH], problem), fast=True)
    return counted(races, [L], rank)
