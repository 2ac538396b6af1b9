"""What embedding and clustering share: eigenvectors on landmarks, fitted to a sample of points.

The steps are to draw a sample, cover it with landmarks, leave out the outliers that a gap
separates, solve the eigenproblem, and solve it again while an eigenvector marks more outliers.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from sketchlin._linalg.types import Array
from sketchlin._operands import Block, Operand
from sketchlin._operands.row_source import stack
from sketchlin._runtime.checks import check_finite, check_fits_in_memory, check_integer
from sketchlin.spectral.affinity import Landmarks
from sketchlin.spectral.cover import Cover
from sketchlin.spectral.dense_cuts import GRAPH_COPIES, cut_vectors
from sketchlin.spectral.landmark_graph import (
    HUB_DIMENSION,
    WEAK_COST,
    LandmarkModel,
    choose_breadth,
    complete_graph,
    kernel_model,
    neighbour_model,
)
from sketchlin.spectral.options import Linking
from sketchlin.spectral.outliers import (
    SizeLimits,
    connected_groups,
    eigenvector_groups,
    find_outliers,
    missing_clusters,
    size_limits,
)


def fit_landmarks(
    points: Operand,
    count: int,
    linking: Linking,
    generator: np.random.Generator,
    tolerance: float,
) -> LandmarkModel:
    """Find up to `count` eigenvectors, with this `tolerance` on squared distances."""
    n, d = points.shape
    default_size = _default_size(count, d)
    size = default_size if linking.size is None else linking.size
    size = min(check_integer("size", size, least=count + 1), n)
    remedy = f"pass a size below {size:,}, or ask for fewer coordinates or clusters"
    check_fits_in_memory("The graph of landmarks", (GRAPH_COPIES, size, size), "f8", remedy)
    sample = _draw_sample(points, size, generator)
    if linking.gamma is not None:
        return kernel_model(Cover.of(sample, size, linking.gamma, generator), count)
    limits = size_limits(sample.shape[0], count + 1, size / default_size)
    cover, compact_groups = _cover_without_outliers(sample, size, count, limits, generator)
    model = _solve_without_outliers(cover, count, limits, tolerance)
    return _restore_clusters(model, compact_groups) if compact_groups else model


# A cluster may be long and thin, so each gets many landmarks, up to an eigenproblem that is still
# quick. Points with more than a few columns get that many at once.
_LANDMARKS_PER_CLUSTER = 128
_QUICK_SIZE = 512
_FEW_COLUMNS = 16
# However many eigenvectors are wanted, each needs a few landmarks to resolve it.
_LANDMARKS_PER_VECTOR = 8


def _default_size(count: int, d: int) -> int:
    size = _QUICK_SIZE
    if d <= _FEW_COLUMNS:
        size = min(size, _LANDMARKS_PER_CLUSTER * (count + 1))
    return max(size, _LANDMARKS_PER_VECTOR * count)


# Points for each landmark: enough to weigh its links, and the fewest if memory is short.
_POINTS_PER_LANDMARK, _LEAST_POINTS_PER_LANDMARK = 16, 4
_MOST_SAMPLE_ENTRIES = 2**25


def _draw_sample(points: Operand, size: int, generator: np.random.Generator) -> Block:
    """Random rows for `size` landmarks, in random order."""
    n = points.shape[0]
    affordable = max(_LEAST_POINTS_PER_LANDMARK * size, _MOST_SAMPLE_ENTRIES // points.row_entries)
    drawn = generator.choice(n, min(n, _POINTS_PER_LANDMARK * size, affordable), replace=False)
    sample = points.take_rows(drawn)
    check_finite(sample, "X")
    return sample


# Leaving outliers out may reveal others. This bounds the time that each search spends on that.
_MOST_ROUNDS = 12
# Landmarks are drawn to far points. If outliers took more than this share, the rest lack them.
_MOST_WASTED_SHARE = 0.1


def _cover_without_outliers(
    sample: Block, size: int, count: int, limits: SizeLimits, generator: np.random.Generator
) -> tuple[Cover, list[Landmarks]]:
    """Cover the sample, less the outliers that a gap separates; list their compact groups."""
    compact_groups = []
    for _ in range(_MOST_ROUNDS):
        cover = Cover.of(sample, size, None, generator)
        is_outlier, compact = find_outliers(cover, connected_groups(cover), limits)
        if not _can_drop(cover, is_outlier, count):
            break
        cover = cover.without(is_outlier)
        compact_groups += compact
        if sample.shape[0] <= size or is_outlier.mean() <= _MOST_WASTED_SHARE:
            break
        sample = cover.sample
    return cover, compact_groups


def _solve_without_outliers(
    cover: Cover, count: int, limits: SizeLimits, tolerance: float
) -> LandmarkModel:
    """Solve the eigenproblem, and again without any outliers that its eigenvectors mark."""
    breadth = choose_breadth(cover, count + 1)
    # Noise makes a cloud of a curve too, but broad weights would cross the gaps between curves.
    # Among few points, they would also hide a cluster with fewer members than a point has links.
    if breadth is not None and (cover.dimension < HUB_DIMENSION or cover.is_exact):
        sharp = neighbour_model(cover, count, None, limits.suspect, tolerance)
        if _cuts_follow_gaps(cover, sharp, limits):
            return sharp
    model = neighbour_model(cover, count, breadth, limits.suspect, tolerance)
    for _ in range(_MOST_ROUNDS - 1):
        # No gap sets these groups apart, so even a compact one is no candidate for a cluster.
        groups = eigenvector_groups(cover, model.vectors, limits)
        is_outlier, _compact = find_outliers(cover, groups, limits)
        if not _can_drop(cover, is_outlier, count):
            break
        cover = cover.without(is_outlier)
        is_last = _marks_only_fringe(model, is_outlier)
        model = neighbour_model(cover, count, breadth, limits.suspect, tolerance)
        if is_last:
            break
    return model


# An eigenvalue is the share of a group's links that stay within it. A group that keeps less than
# this is the fringe of a cloud, and leaving it out only uncovers another.
_LEAST_KEPT_SHARE = 0.5


def _marks_only_fringe(model: LandmarkModel, is_outlier: Array) -> bool:
    """Whether eigenvectors to spare mark these. With few clear cuts, a fringe may hide clusters."""
    is_apart = model.vectors[is_outlier] ** 2 @ (model.eigenvalues - _LEAST_KEPT_SHARE) > 0
    is_clear = 1 - model.eigenvalues < _DISCONNECTED_COST
    return bool(is_clear.mean() > 1 / 2 and not is_apart.any())


def _can_drop(cover: Cover, is_outlier: Array, count: int) -> bool:
    """Whether there are outliers, and the rest are most of the data and allow `count` cuts."""
    masses = cover.landmarks.masses
    return bool(0 < masses[is_outlier].sum() < masses.sum() / 2 and np.sum(~is_outlier) > count)


# With sharp weights, a cut through a cloud costs more than this; a cheaper one runs along a gap.
_GAP_COST = 1e-3


def _cuts_follow_gaps(cover: Cover, model: LandmarkModel, limits: SizeLimits) -> bool:
    """Whether every cut is cheap, and none is so only because it takes off a small group."""
    if model.eigenvalues.min(initial=1) <= 1 - _GAP_COST:
        return False
    return bool(eigenvector_groups(cover, model.vectors, limits).sizes.min() >= limits.suspect)


# So many cuts beyond those asked for show whether the data has more clusters than that.
_FURTHER_CUTS = 8
# A cheaper cut crosses little but weak links, so it separates clusters even with no eigengap.
_DISCONNECTED_COST = 10 * WEAK_COST


def _restore_clusters(model: LandmarkModel, compact_groups: list[Landmarks]) -> LandmarkModel:
    """The eigengap rule: the largest groups come back as components, if clusters are missing."""
    count = len(model.eigenvalues)
    costs = 1 - cut_vectors(model.graph, count + _FURTHER_CUTS)[0]
    missing = missing_clusters(costs, count)
    if not 0 < missing <= len(compact_groups) or costs[count - 1] < _DISCONNECTED_COST:
        return model
    restored = sorted(compact_groups, key=lambda group: -group.masses.sum())[:missing]
    landmarks = replace(
        model.landmarks,
        points=stack([each.points for each in (model.landmarks, *restored)]),
        masses=np.concatenate([each.masses for each in (model.landmarks, *restored)]),
    )
    W = scipy.linalg.block_diag(model.graph, *(complete_graph(each.masses) for each in restored))
    return LandmarkModel(landmarks, *cut_vectors(W, count), W, model.holds_every_point)
