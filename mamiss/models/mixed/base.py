"""What all models with random effects share: their refusals, checks and warnings."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...exceptions import MamissError
from ...fitting.effects.levels import nested
from ...fitting.errors.covariance import Covariance
from ...fitting.family import Family
from ...fitting.fits import Fits
from ...fitting.problem import Problem
from ...fitting.rows import ModelRows, Outcome, Successes
from ..batches import likelihood_bias
from ..glm.base import VARIANTS, FamilyModel, read_family
from ..refusals import NOT_BY_ROW

# Of logits; nine tenths of the latent variance then lie between the groups.
_HUGE_VARIANCE = 30.0
# With fewer groups, a sandwich is too noisy to improve on the model's own covariance.
_ENOUGH_GROUPS = 30
_NO_IPW = "weights on single rows do not correct a likelihood of whole groups. Use "
_REFUSED = {
    **NOT_BY_ROW,
    **dict.fromkeys(("ipw", "ipw-response", "balance"), _NO_IPW + "missing='impute'"),
    **dict.fromkeys(
        ("sample_weights", "strata", "fpc"), _NO_IPW + "groups= in place of the random effects"
    ),
    "effects": "it cannot be fitted beside them. Put C(h) in the formula and in always=",
    **dict.fromkeys(
        ("HC0", "HC1", "HC2", "HC3"), "a group's rows are dependent. Use cov_type='cluster'"
    ),
}


class Groups(ModelRows):
    """The groups that have random effects."""

    latent, counted_as = True, ("n_intercepts", "Random intercepts")


def mixed_family(family: Any) -> Family:
    found = read_family(family)
    if family in tuple(VARIANTS) or not found.canonical:
        raise MamissError(
            "Random effects are supported with family='gaussian', 'binomial' or 'poisson' and "
            "their default links. For another family, remove them and give groups=."
        )
    return found


class MixedModel(FamilyModel):
    """A linear, binomial or Poisson model with normal effects, by maximum likelihood."""

    def __init__(self, family: Family) -> None:
        super().__init__(family, group_likelihood=True, refuses=_REFUSED)
        self.title += ", mixed"

    def read_rows(self, labels: Ints, several: Sequence[Ints] = ()) -> Groups:
        return Groups(labels, tuple(several))

    def check_rows(self, rows: ModelRows, outcome: Outcome) -> None:
        if self.family.poisson or isinstance(outcome, Successes):
            return
        for (place, name), k in Counter(term[:2] for term in self.random_terms).items():
            most_rows = np.bincount(rows.groupings[place]).max()
            if most_rows == 1:
                raise MamissError(
                    f"Each level of {name!r} has one row, so its effect cannot be told from that "
                    f"row's error. Remove the random effects of {name}, or use coarser labels."
                )
            if most_rows <= k:
                message = (
                    f"No level of {name!r} has more rows than its {k} random effects, so they "
                    f"cannot be told from the rows' errors. Keep at most {most_rows - 1}, as in "
                    f"(1 | {name})."
                )
                if most_rows > 2:
                    message += (
                        " A categorical has an effect for each level, and a number only one: a "
                        f"fixed C(t) can go with (1 + t | {name})."
                    )
                raise MamissError(message)

    def check_clusters(self, rows: Problem, how: Covariance) -> None:
        assert rows.model_rows is not None
        for clusters in () if how.groups is None else how.groups[rows.rows].T:
            if all(nested(codes, clusters) for codes in rows.model_rows.groupings):
                continue
            raise MamissError(
                "Crossed random effects join the rows of different clusters, so errors cannot be "
                "clustered. Leave cov_type out: the model's own errors allow for every grouping."
                if how.grouped
                else "cov_kwds['groups'] splits some levels of the random intercept. Give groups "
                "that hold whole levels."
            )

    def robust_covariance(self, union: Fits, groups: Ints | None) -> Covariance:
        """Return clustered errors if the groups are many and independent, and else the model's."""
        rows = union.problem
        assert groups is not None and rows.model_rows is not None
        clusters = groups[rows.rows]
        independent = all(nested(codes, clusters) for codes in rows.model_rows.groupings)
        if independent and len(np.unique(clusters)) >= _ENOUGH_GROUPS:
            return super().robust_covariance(union, groups)
        return Covariance()

    def small_sample_factor(self, fits: Fits) -> float:
        return likelihood_bias(fits.nobs[0], fits.rank[0])

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        return self._excess(
            fits,
            "The overdispersed families take no random intercept. They can have groups= in its "
            "place, and it can have the robust errors of cov_type='cluster'.",
        )

    @abstractmethod
    def random_covariance(self, nuisance: Floats) -> tuple[Floats, Mask]: ...

    def check_nuisance(self, nuisance: Floats, rows: Problem) -> None:
        if not self.family.binomial:
            return
        assert rows.model_rows is not None
        # The variance at a typical row does not depend on where a slope's variable has its zero.
        z = np.ones((len(rows.y), len(self.random_terms)))
        if rows.model_rows.slopes is not None:
            z[:, [term.column is not None for term in self.random_terms]] = rows.model_rows.slopes
        matrix = self.random_covariance(nuisance)[0]
        variance = np.median(np.einsum("ia,ia->i", z @ matrix, z))
        if variance > _HUGE_VARIANCE:
            raise MamissError(
                f"The random effects have a variance of {variance:,.0f} on the logit scale, so the "
                "outcome is nearly certain within each group: groups have only one outcome, or the "
                f"terms separate it within them. Beyond {_HUGE_VARIANCE:g}, Laplace's approximation "
                "can double or treble the coefficients. Remove the random effects and give "
                "groups=, for the effects on the whole population."
            )
