"""Random intercepts for the imputer's models.

Each is a standard normal for every group, and enters its model as one more column, beside
the groups' means of other columns (Mundlak 1978). The model's own update so draws its size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from .....arrays import Floats, Ints
from ..mixture import TAIL_DF, Mixture
from ..posterior import noise, root_of, solved

# The log posterior of each group (G,) after its intercept moves by so much (G,).
Profile = Callable[[Floats], Floats]
_STEP = 0.05
_SHAPED = 20


@dataclass
class Grouping:
    """One way in which the rows are grouped, and its columns in the sampler's matrix.

    Attributes
    ----------
    means : for a column, the one that holds its groups' means.
    shared : the columns that are constant within the groups.
    intercept_columns : for a variable, or for None as the response, the columns of its intercepts.
    firmness : (G,) how much better the responses know their intercept than its prior does.
    shape : the distribution of the response's intercepts. Held to a normal one, a group far
        out would be explained by extreme values in its gaps.
    tie : the precision, and each group's mean (G,), that the slopes add to the prior of the
        response's first intercept, with which they are correlated.
    """

    codes: Ints
    means: dict[int, int] = field(default_factory=dict)
    shared: set[int] = field(default_factory=set)
    intercept_columns: dict[int | None, list[int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.sizes = np.bincount(self.codes)
        self.first = np.unique(self.codes, return_index=True)[1]
        self.firmness = np.zeros(len(self.sizes))
        self.shape: Mixture | None = None
        self.tie: tuple[float, Floats] = 0.0, np.zeros(len(self.sizes))

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """(G, n) one where a row is in a group."""
        rows = len(self.codes)
        return sparse.csr_array((np.ones(rows), (self.codes, np.arange(rows))))

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self.sizes))

    def averages(self, values: Floats) -> Floats:
        return self.sums(values) / self.sizes

    def log_prior(self, intercepts: Floats) -> Floats:
        return standard(intercepts) if self.shape is None else self.shape.log_density(intercepts)

    def tied_log_prior(self, intercepts: Floats, groups: Ints | slice = slice(None)) -> Floats:
        """Return the log prior of these groups' first intercepts, given their slopes."""
        precision, means = self.tie
        return self.log_prior(intercepts) + precision * standard(intercepts - means[groups])

    def reshape(self, intercepts: Floats, rng: np.random.Generator) -> None:
        if self.shape is not None:  # random weights stand in for a posterior draw
            self.shape = self.shape.refitted(intercepts, rng.exponential(size=intercepts.shape), 2)
        elif len(intercepts) >= _SHAPED and np.median(self.firmness) > 1:
            self.shape = Mixture.fitted(intercepts, TAIL_DF)

    def offsetting(self, size: float) -> Floats:
        """(G,) how far the response's intercept follows a unit rise in the group's predictor.

        A value that moved alone would be held in place by its group's many rows. Any share
        keeps the draw exact; for normal errors this one integrates the intercept out.
        """
        return -self.firmness / (1 + self.firmness) / size if size else 0 * self.firmness


def standard(values: Floats) -> Floats:
    return -(values**2) / 2


def metropolis(profile: Profile, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each group's move from a Newton proposal, and the curvature of its posterior."""

    def around(shift: Floats) -> tuple[Floats, Floats, Floats]:
        below, here, above = (profile(shift + step) for step in (-_STEP, 0.0, _STEP))
        precision = np.fmax((2 * here - below - above) / _STEP**2, 1.0)
        return here, shift + np.clip((above - below) / (2 * _STEP) / precision, -3, 3), precision

    here, aim, precision = around(np.zeros(count))
    normals = rng.standard_normal((count,))
    shift = np.nan_to_num(aim + normals / np.sqrt(precision))
    there, back, other = around(shift)
    ratio = there - here + (np.log(other / precision) - other * back**2 + normals**2) / 2
    accepted = ratio > -rng.exponential(size=count)
    return np.where(accepted, shift, 0.0), np.nan_to_num(precision, posinf=1.0)


def restandardized(values: Floats, W: Floats, rng: np.random.Generator) -> Floats:
    """Intercepts (G,) less a draw of their regression on W (G, q), in units of its error.

    Where groups are large, nothing else would move the coefficients of their columns.
    """
    room = len(W) - W.shape[1] - 1
    if room < 3:
        return values
    root = root_of(W.T @ W + 1e-6 * np.eye(W.shape[1]))
    residuals = values - W @ solved(root, values @ W)
    size = np.sqrt(residuals @ residuals / rng.chisquare(room))
    return residuals / size - W @ noise(root, rng.standard_normal(W.shape[1:]))
