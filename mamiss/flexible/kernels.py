"""Features for smooth functions of several inputs at once, by which flexible candidates interact.

Kernel ridge regression needs a matrix with a row and a column for every observation. Nyström's
method replaces it by the similarities to a few *centres* C. With the kernel k, the features of a
point x are

    k(x, C) @ W,    where W @ W.T is the inverse of k(C, C),

and their inner products approximate the kernel. So an ordinary ridge fit on them approximates the
kernel's fit. The centres are made from the means of clusters of five or more distinct rows, so that
a fitted or exported model does not hold the rows themselves. Nothing here is random.

The inputs arrive as `Versions`: the filled columns as values and as ranks, and indicators of gaps.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats, Mask
from ..design.disclosure import MIN_ROWS
from .inputs import Versions

# Each centre is one more feature in a ridge fit, so this round figure trades detail against time.
_MAX_CENTRES = 200
# This share of the largest eigenvalue is added to all, since k(C, C) is nearly singular.
_EIGENVALUE_FLOOR = 1e-8
# Numbers that differ by less than this are taken to differ only by rounding.
_TIE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Kernel:
    """A Gaussian or Laplace kernel on the scaled inputs, and its Nyström features.

    At a distance d, the similarity is ``exp(-d**2 / width)`` for the Gaussian kernel and
    ``exp(-d / sqrt(width))`` for Laplace's.

    Attributes
    ----------
    ranked : bool
        Whether the kernel reads the ranks of the numeric columns, and not their values.
    scales : ndarray of shape (n_inputs,)
        What each input is multiplied by. A scale of zero leaves it out.
    centres : ndarray of shape (n_centres, n_kept_inputs)
        The points to which similarities are taken.
    width : float
        The squared distance at which the similarity falls to 1/e.
    rough : bool
        Whether the kernel is Laplace's, which allows kinks, and not the Gaussian.
    """

    ranked: bool
    scales: Floats
    centres: Floats
    width: float
    rough: bool = False

    @classmethod
    def learn(cls, versions: Versions, ranked: bool, scales: Floats, is_distinct: Mask) -> Kernel:
        """Return the Gaussian kernel whose width is the total variance of the scaled inputs.

        That is half the mean squared distance between rows, so a typical pair stays about as
        similar however many inputs there are. `is_distinct`, of shape (n_rows,), keeps one copy of
        each row.
        """
        points = _scaled_points(versions, ranked, scales)
        means = _cluster_means(points[is_distinct])
        centres = _with_outer_points(means)
        n_spare = _MAX_CENTRES - len(centres)
        centres = np.vstack([centres, _axial_points(means, points.std(axis=0), n_spare)])
        total_variance = float(points.var(axis=0).sum())
        return cls(ranked=ranked, scales=scales, centres=centres, width=total_variance)

    def wider(self, factor: float, rough: bool = False) -> Kernel:
        """Return a kernel with the same centres, whose `width` is `factor` times as large.

        It is Laplace's if `rough` is true and Gaussian otherwise, whichever this kernel is.
        """
        return replace(self, width=factor * self.width, rough=rough)

    def __call__(self, versions: Versions) -> Floats:
        """Return the features of some rows, of shape (n_rows, n_centres)."""
        points = _scaled_points(versions, self.ranked, self.scales)
        return self._similarities(points) @ self.whitening

    @cached_property
    def whitening(self) -> Floats:
        """The matrix W that turns similarities into features, of shape (n_centres, n_centres)."""
        eigenvalues, eigenvectors = np.linalg.eigh(self._similarities(self.centres))
        raised_eigenvalues = np.maximum(eigenvalues, 0) + _EIGENVALUE_FLOOR * eigenvalues.max()
        return eigenvectors / np.sqrt(raised_eigenvalues)

    def _similarities(self, points: Floats) -> Floats:
        """Return the kernel between each point and each centre."""
        squared_distances = cdist(points, self.centres, "sqeuclidean")
        in_widths = squared_distances / self.width
        if self.rough:
            return np.exp(-np.sqrt(in_widths))
        return np.exp(-in_widths)


def _scaled_points(versions: Versions, ranked: bool, scales: Floats) -> Floats:
    """Return the rows as points in a kernel's space, without the inputs whose scale is zero."""
    scaled_inputs = versions.coordinates(ranked) * scales
    return scaled_inputs[:, scales > 0]


def _with_outer_points(means: Floats) -> Floats:
    """Return the cluster means, and further centres if there is room for them.

    Few rows give few means, which cannot span a smooth surface. So for each of a mean's nearest
    neighbours, a point is added on the opposite side of the mean, at half their distance.
    """
    n_means = len(means)
    # Each mean is one centre itself, and gives one more for each of its neighbours.
    centres_per_mean = min(_MAX_CENTRES // n_means, n_means)
    n_neighbours = centres_per_mean - 1
    distances = cdist(means, means)

    # Once sorted, a mean's distances are zero to itself, then those to its neighbours, and then the
    # one to the first mean that is too far. Infinity stands in for that if all are neighbours.
    padded_distances = np.pad(distances, ((0, 0), (0, 1)), constant_values=np.inf)
    excluded_distance = np.sort(padded_distances)[:, [n_neighbours + 1]]
    # Neighbours that tie are in or out together, so that the order of the means does not matter.
    is_neighbour = (distances > 0) & (distances < excluded_distance * (1 - _TIE_TOLERANCE))

    origins, neighbours = np.nonzero(is_neighbour)
    outer_points = 1.5 * means[origins] - 0.5 * means[neighbours]
    return np.vstack([means, outer_points])


def _axial_points(means: Floats, deviations: Floats, n_spare: int) -> Floats:
    """Return at most `n_spare` further centres, a step to either side of each mean along an input.

    Very few means lie in a flat subspace, as do their outer points, and these points leave it. A
    step is the input's standard deviation, and the inputs with the largest `deviations` come first.
    """
    n_axes = min(n_spare // (2 * len(means)), len(deviations))
    # Inputs that tie are in or out together, so that their order does not matter.
    largest_excluded = np.r_[np.sort(deviations)[::-1], 0.0][n_axes]
    is_axis = deviations > largest_excluded * (1 + _TIE_TOLERANCE)

    steps = np.diag(deviations)[is_axis]
    points = means[:, None, :] + np.vstack([steps, -steps])
    return points.reshape(-1, len(deviations))


def _cluster_means(points: Floats) -> Floats:
    """Divide the points into clusters, and return their means, of shape (n_clusters, n_inputs).

    The cluster with the largest sum of squares is cut in two across its first principal axis, again
    and again. Unlike k-means, this needs no seed. Every cluster keeps at least five points that
    are not all alike, if there are that many.
    """
    # The heap holds (minus the sum of squares, a serial number that breaks ties, the points).
    serial_numbers = count()
    heap = [(0.0, next(serial_numbers), points)]
    indivisible_clusters: list[Floats] = []
    while heap and len(heap) + len(indivisible_clusters) < _MAX_CENTRES:
        _, _, cluster = heapq.heappop(heap)
        is_upper = _upper_side(cluster)
        if is_upper is None:
            indivisible_clusters.append(cluster)
            continue
        for half in (cluster[is_upper], cluster[~is_upper]):
            sum_of_squares = ((half - half.mean(axis=0)) ** 2).sum()
            heapq.heappush(heap, (-sum_of_squares, next(serial_numbers), half))

    clusters = indivisible_clusters + [cluster for _, _, cluster in heap]
    return np.array([cluster.mean(axis=0) for cluster in clusters])


def _upper_side(cluster: Floats) -> Mask | None:
    """Return the mask of a cluster's points beyond its cut, or None if it cannot be cut.

    The cut goes through the cluster's mean. If that leaves one side too few points, as when an
    outlier lies there alone, the cut moves just as far as that side needs.
    """
    if len(cluster) < 2 * MIN_ROWS:
        return None
    scores = _oriented_principal_scores(cluster)
    order = np.argsort(scores)
    sorted_scores = scores[order]

    # A cut is named by the number of points below it. It must not part points that tie.
    fewest_below = _fewest_points(cluster[order])
    fewest_above = _fewest_points(cluster[order[::-1]])
    cuts = np.arange(fewest_below, len(cluster) - fewest_above + 1)
    cuts = cuts[sorted_scores[cuts] - sorted_scores[cuts - 1] > _TIE_TOLERANCE]
    if len(cuts) == 0:
        return None

    # The tolerance keeps rounding from choosing the side of a point that lies at the mean.
    cut_at_mean = np.count_nonzero(scores <= _TIE_TOLERANCE)
    nearest_cut = cuts[np.argmin(np.abs(cuts - cut_at_mean))]
    return scores >= sorted_scores[nearest_cut]


def _fewest_points(points: Floats) -> int:
    """Return how many of the first points it takes to make a cluster.

    Distinct rows may lie at one point, as a person's visits do, and their mean would be that
    person's row. So a cluster goes on until it has some other point too.
    """
    is_other_point = np.any(np.abs(points - points[0]) > _TIE_TOLERANCE, axis=1)
    n_alike = int(np.argmax(is_other_point)) if is_other_point.any() else len(points)
    return max(n_alike + 1, MIN_ROWS)


def _oriented_principal_scores(points: Floats) -> Floats:
    """Return each point's score on the first principal component.

    An axis has no sign of its own, so it is turned to make the scores skew to the right. A point
    that lies on the cut then falls on the same side whatever sign the eigenvector came with,
    unless the scores have no skew.
    """
    # Of a factor's many dummies, few vary within a cluster, and the others would only cost time.
    varying_inputs = points[:, np.ptp(points, axis=0) > 0]
    if varying_inputs.size == 0:
        return np.zeros(len(points))

    centred = varying_inputs - varying_inputs.mean(axis=0)
    _, eigenvectors = np.linalg.eigh(centred.T @ centred)
    scores = centred @ eigenvectors[:, -1]
    if (scores**3).sum() < 0:
        return -scores
    return scores
