"""What all models with random effects share: their refusals, checks and warnings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, Mask, compact
from ...exceptions import MamissError
from ...fitting.effects.levels import nested
from ...fitting.errors.covariance import Covariance
from ...fitting.family import Family
from ...fitting.fits import Fits
from ...fitting.problem import Problem
from ...fitting.rows import ModelRows, Outcome, Successes
from ...spec.capabilities import Option
from ...spec.model import candidate_rows
from ..batches import likelihood_bias
from ..glm.base import VARIANTS, FamilyModel, read_family
from ..refusals import NOT_BY_ROW
from .general.marginal import Marginal
from .general.restricted import few_group_covariance
from .general.terms import RandomPart

# Of logits; nine tenths of the latent variance then lie between the groups.
_HUGE_VARIANCE = 30.0
# With fewer groups, a sandwich is too noisy to improve on the model's own covariance.
_ENOUGH_GROUPS = 30
_NO_IPW = "weights on single rows do not correct a likelihood of whole groups. Use "
_REFUSED = {
    **NOT_BY_ROW,
    **dict.fromkeys(
        (Option.IPW, Option.IPW_RESPONSE, Option.BALANCE), _NO_IPW + "missing='impute'"
    ),
    **dict.fromkeys(
        (Option.SAMPLE_WEIGHTS, Option.STRATA, Option.FPC),
        _NO_IPW + "groups= in place of the random effects",
    ),
    Option.EFFECTS: "it cannot be fitted beside them. Put C(h) in the formula and in always=",
    **dict.fromkeys(
        (Option.HC0, Option.HC1, Option.HC2, Option.HC3, Option.HAC),
        "a group's rows are dependent. Leave cov_type out, for errors that allow for that",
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

    part: RandomPart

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
                "that hold whole levels, or leave cov_type and cov_kwds out."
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
        self._check_freedom(fits)
        return likelihood_bias(fits.nobs[0], fits.rank[0])

    def _check_freedom(self, union: Fits) -> None:
        """Refuse errors if the columns fit every level's effect, whose variance is then unknown.

        The text continues "needs the model with every term, but".
        """
        rows = candidate_rows(self, union, 0)
        assert rows.model_rows is not None
        Z = rows.Z[:, union.kept[0]]
        for term, values in zip(self.random_terms, self.part.columns(rows).T, strict=True):
            codes = compact(rows.model_rows.groupings[term.grouping])
            if codes.max() >= Z.shape[1] or not values.any():
                continue
            by_level = np.eye(codes.max() + 1)[codes] * values[:, None]
            left = by_level - Z @ np.linalg.lstsq(Z, by_level, rcond=None)[0]
            if np.linalg.norm(left) <= 1e-8 * np.linalg.norm(by_level):
                raise MamissError(
                    f"its fixed terms fit the {term.name!r} of each of the {by_level.shape[1]} "
                    f"levels of {term.group!r} exactly, which leaves nothing to estimate their "
                    "variance from. Remove either that random effect or those terms."
                )

    def covariances(self, fits: Fits, index: Ints, how: Covariance) -> Floats:
        matrices = super().covariances(fits, index, how)
        if not how.restricted:
            return matrices
        assert fits.nuisance is not None
        for matrix, candidate in zip(matrices, index.tolist(), strict=True):
            kept = fits.kept[candidate]
            if not kept.any():
                continue
            rows = candidate_rows(self, fits, candidate)
            nuisance = fits.nuisance[candidate]
            dispersion = nuisance[-1] if self.family.linear else 1.0
            model = Marginal(self.family, self.part, rows, dispersion)
            eta = rows.Z @ fits.params[candidate] + rows.offset
            block = np.ix_(kept, kept)
            with np.errstate(all="ignore"):
                matrix[block] = few_group_covariance(
                    model, model.effects.params_of(nuisance), rows.Z[:, kept], eta, matrix[block]
                )
        return matrices

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        return self._excess(
            fits,
            "Give each row an intercept of its own, as in (1 | g) + (1 | row). Or use an "
            "overdispersed family, with groups= in place of the random effects.",
        )

    def random_covariance(self, nuisance: Floats) -> tuple[Floats, Mask]:
        return self.part.matrix(nuisance), self.part.matrix(np.ones(len(nuisance))) > 0

    def check_nuisance(self, nuisance: Floats, rows: Problem) -> None:
        if not self.family.binomial:
            return
        # The variance at a typical row does not depend on where a slope's variable has its zero.
        z = self.part.columns(rows)
        matrix = self.random_covariance(nuisance)[0]
        variance = np.median(np.einsum("ia,ia->i", z @ matrix, z))
        if variance > _HUGE_VARIANCE:
            raise MamissError(
                f"The random effects have a variance of {variance:,.0f} on the logit scale, so the "
                "outcome is nearly certain within each group: groups have only one outcome, or the "
                f"terms separate it within them. Beyond {_HUGE_VARIANCE:g}, the coefficients of "
                "Laplace's approximation can be three times too large. Remove the random effects "
                "and give groups=, for the effects on the whole population."
            )
