"""Features for smooth functions of several inputs at once, by which flexible candidates interact.

Kernel ridge regression needs a matrix with a row and a column for every observation. Nyström's
method replaces it by the similarities to a few *centres* C. With the kernel k, the features of a
point x are

    k(x, C) @ W,    where W @ W.T is the inverse of k(C, C),

and their inner products approximate the kernel. So an ordinary ridge fit on them approximates the
kernel's fit. The centres are made from the means of clusters of rows, so that a fitted or exported
model need not hold the rows themselves. A mean does equal its rows if they are all alike. Nothing
here is random.

The inputs arrive as `Versions`: the filled columns as values and as ranks, and indicators of gaps.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats
from .inputs import Versions

# Each centre is one more feature in a ridge fit, so this round figure trades detail against time.
_MAX_CENTRES = 200
# The mean of a smaller cluster would be a row of the data.
_MIN_CLUSTER_ROWS = 2
# The number of clusters is capped so that they have at least this many rows on average.
_MIN_AVERAGE_CLUSTER_ROWS = 3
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
    def learn(cls, versions: Versions, ranked: bool, scales: Floats) -> Kernel:
        """Return the Gaussian kernel whose width is the total variance of the scaled inputs.

        That is half the mean squared distance between rows, so a typical pair stays about as
        similar however many inputs there are.
        """
        points = _scaled_points(versions, ranked, scales)
        centres = _with_outer_points(_cluster_means(points))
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


def _cluster_means(points: Floats) -> Floats:
    """Divide the points into clusters, and return their means, of shape (n_clusters, n_inputs).

    The cluster with the largest sum of squares is cut in two across its first principal axis, again
    and again. Unlike k-means, this needs no seed. The cut goes through the cluster's mean, and a
    cluster stays whole, however large it is, if either side would have too few rows.
    """
    max_clusters = min(_MAX_CENTRES, len(points) // _MIN_AVERAGE_CLUSTER_ROWS)

    # The heap holds (minus the sum of squares, a serial number that breaks ties, the points).
    serial_numbers = count()
    heap = [(0.0, next(serial_numbers), points)]
    indivisible_clusters: list[Floats] = []
    while heap and len(heap) + len(indivisible_clusters) < max_clusters:
        _, _, cluster = heapq.heappop(heap)
        # The tolerance keeps rounding from choosing the side of a point that lies on the cut.
        is_upper = _oriented_principal_scores(cluster) > _TIE_TOLERANCE
        if min(is_upper.sum(), (~is_upper).sum()) < _MIN_CLUSTER_ROWS:
            indivisible_clusters.append(cluster)
            continue
        for half in (cluster[is_upper], cluster[~is_upper]):
            sum_of_squares = ((half - half.mean(axis=0)) ** 2).sum()
            heapq.heappush(heap, (-sum_of_squares, next(serial_numbers), half))

    clusters = indivisible_clusters + [cluster for _, _, cluster in heap]
    return np.array([cluster.mean(axis=0) for cluster in clusters])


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
