"""The kinds of flexible candidate: which features each has, and how heavily they are penalised.

Every candidate is a ridge fit on some groups of the features that `basis.py` describes: the lines,
the indicators of gaps, the curves, the products of pairs, the slopes by level, and four kernels.
The candidates of one *kind* have the same features, and differ only in their penalty.

A ridge penalises all coefficients alike, so a kind multiplies each feature by a *scale*. A scale of
s divides that feature's penalty by s**2, and a scale of zero leaves the feature out.

The penalties and multipliers are settings that were chosen by trial (see docs/evidence.md).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .basis import FeatureBasis

# A penalty of one has as much influence as one row of average information.
_HEAVY_PENALTIES = (1000.0, 100.0, 10.0, 1.0)
_MEDIUM_PENALTIES = (100.0, 10.0, 1.0, 0.1)
_LIGHT_PENALTIES = (10.0, 1.0, 0.1, 0.01)

# This kind, at this penalty, is the "plain linear model" with which results compare the average.
PLAIN = "lines"
PLAIN_PENALTY = 0.1


@dataclass(frozen=True, kw_only=True)
class Kind:
    """A set of candidates that differ only in their penalty.

    Attributes
    ----------
    multipliers : mapping of str to float
        The groups of features that the candidates have, each with its scale.
    needed_group : str
        The group without which the candidates would repeat a simpler kind.
    penalties : tuple of float
        The penalties to be tried, from the heaviest to the lightest.
    uses_strengths : bool
        Whether the lines, gaps and curves are also scaled by their *strengths*, which say how much
        each input mattered in a first fit. Weak inputs are then penalised more.
    """

    multipliers: Mapping[str, float]
    needed_group: str
    penalties: tuple[float, ...]
    uses_strengths: bool = True

    def scales(self, basis: FeatureBasis, free: Ints) -> Floats:
        """Return the scale of each feature, as an array of shape (n_features,).

        `free` holds the positions of the features that are not penalised, which every kind has.
        """
        scales = np.zeros(basis.n_features)
        for group, multiplier in self.multipliers.items():
            scales[basis.positions_of(group)] = multiplier
        if self.uses_strengths and basis.strengths is not None:
            scales[basis.additive_features] *= basis.strengths[basis.input_of_additive_feature]
        scales[free] = 1.0
        return scales

    def applies_to(self, basis: FeatureBasis) -> bool:
        """Return whether the basis has any of the features that set this kind apart."""
        return len(basis.positions_of(self.needed_group)) > 0


# The kinds are fitted in this order. Those without strengths come first, since they supply them.
KINDS = {
    PLAIN: Kind(
        multipliers={"lines": 1},
        needed_group="lines",
        penalties=(*_HEAVY_PENALTIES, PLAIN_PENALTY),
        uses_strengths=False,
    ),
    "lines and gaps": Kind(
        multipliers={"lines": 1, "gaps": 1},
        needed_group="gaps",
        penalties=(*_HEAVY_PENALTIES, 0.1),
        uses_strengths=False,
    ),
    "curves": Kind(
        multipliers={"lines": 1, "gaps": 1, "curves": 1},
        needed_group="curves",
        penalties=_HEAVY_PENALTIES,
        uses_strengths=False,
    ),
    "strong terms": Kind(
        multipliers={"lines": 1, "gaps": 1, "curves": 1},
        needed_group="lines",
        penalties=_HEAVY_PENALTIES,
    ),
    "products": Kind(
        multipliers={"lines": 1, "gaps": 1, "curves": 1, "products": 1 / 3},
        needed_group="products",
        penalties=_HEAVY_PENALTIES,
    ),
    # Without curves, few rows suffice to give each level of a factor its own slopes.
    "slopes by level": Kind(
        multipliers={"lines": 1, "gaps": 1, "level slopes": 1 / 2},
        needed_group="level slopes",
        penalties=_MEDIUM_PENALTIES,
    ),
    # "narrow" is a narrow Gaussian kernel on the ranks of the inputs.
    "smooth interactions": Kind(
        multipliers={"lines": 1, "gaps": 1, "curves": 1, "narrow": 1},
        needed_group="narrow",
        penalties=_MEDIUM_PENALTIES,
    ),
    # "rough" is a Laplace kernel on their values.
    "rough interactions": Kind(
        multipliers={"lines": 1 / 4, "gaps": 1 / 4, "curves": 1 / 4, "rough": 1},
        needed_group="rough",
        penalties=_LIGHT_PENALTIES,
    ),
    # "ranks" and "values" are wider Gaussian kernels.
    "surface of ranks": Kind(
        multipliers={"ranks": 1},
        needed_group="ranks",
        penalties=_LIGHT_PENALTIES,
    ),
    "surface of values": Kind(
        multipliers={"values": 1},
        needed_group="values",
        penalties=_LIGHT_PENALTIES,
    ),
}
