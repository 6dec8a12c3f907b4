"""Smooth functions of several inputs at once, from their distances to a few centres."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Floats
from .inputs import Versions

_MOST_CENTRES, _SMALLEST_CLUSTER = 200, 2


@dataclass(frozen=True)
class Kernel:
    """Features whose inner products approximate a kernel (Nystrom's method).

    Attributes
    ----------
    ranked : it reads the ranks of the numbers, and not their values.
    scales : what each input is multiplied by; zero leaves it out.
    centres : (c, inputs kept) made from means of clusters, so that no row is held.
    width : a squared distance, at which the similarity falls to 1/e.
    rough : the kernel is Laplace's, which allows kinks, and not the Gaussian.
    """

    ranked: bool
    scales: Floats
    centres: Floats
    width: float
    rough: bool = False

    @classmethod
    def learn(cls, versions: Versions, ranked: bool, scales: Floats) -> Kernel:
        """The Gaussian kernel whose width is the total variance of the scaled inputs."""
        points = (versions.coordinates(ranked) * scales)[:, scales > 0]
        centres = with_outer_points(cluster_means(points))
        return cls(ranked, scales, centres, float(points.var(axis=0).sum()))

    def wider(self, factor: float, rough: bool = False) -> Kernel:
        return replace(self, width=factor * self.width, rough=rough)

    def _similarities(self, points: Floats) -> Floats:
        squares = cdist(points, self.centres, "sqeuclidean") / self.width
        return np.exp(-np.sqrt(squares) if self.rough else -squares)

    @cached_property
    def whitening(self) -> Floats:
        sizes, axes = np.linalg.eigh(self._similarities(self.centres))
        return axes / np.sqrt(np.maximum(sizes, 0) + 1e-8 * sizes.max())

    def __call__(self, versions: Versions) -> Floats:
        points = (versions.coordinates(self.ranked) * self.scales)[:, self.scales > 0]
        return self._similarities(points) @ self.whitening


def with_outer_points(means: Floats) -> Floats:
    """Few rows give few means. Add points half a step beyond each, away from its neighbours."""
    count = min(_MOST_CENTRES // len(means), len(means)) - 1
    distances = cdist(means, means)
    # Neighbours that tie are in or out together, so that the order of the means does not matter.
    beyond = np.sort(np.pad(distances, ((0, 0), (0, 1)), constant_values=np.inf))[:, [count + 1]]
    own, other = np.nonzero((distances > 0) & (distances < beyond * (1 - 1e-9)))
    return np.vstack([means, 1.5 * means[own] - 0.5 * means[other]])


def cluster_means(points: Floats) -> Floats:
    """Halve the widest cluster along its main axis, again and again. It needs no seed."""
    most, numbers = min(_MOST_CENTRES, len(points) // 3), count()
    waiting, final = [(0.0, next(numbers), points)], list[Floats]()
    while waiting and len(waiting) + len(final) < most:
        rows = heapq.heappop(waiting)[2]
        along = _along_main_axis(rows)
        # The axis has no sign of its own, and rounding must not decide a row that lies on the cut.
        upper = along * (np.sign((along**3).sum()) or 1.0) > 1e-9
        if min(upper.sum(), (~upper).sum()) < _SMALLEST_CLUSTER:
            final.append(rows)
            continue
        for half in (rows[upper], rows[~upper]):
            spread = ((half - half.mean(axis=0)) ** 2).sum()
            heapq.heappush(waiting, (-spread, next(numbers), half))
    return np.array([rows.mean(axis=0) for rows in (*final, *(entry[2] for entry in waiting))])


def _along_main_axis(rows: Floats) -> Floats:
    """Return each row's score on the first principal component."""
    # Of a factor's many dummies, few vary within a cluster, and the others would only cost time.
    varying = rows[:, np.ptp(rows, axis=0) > 0]
    if not varying.size:
        return np.zeros(len(rows))
    centred = varying - varying.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
