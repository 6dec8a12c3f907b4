"""What all models with random effects share: their refusals, checks and choice of covariance.

`RandomIntercept` and `RandomEffects` add the fitting. A *grouping* divides the rows into *levels*,
such as persons or schools, and a *random term* is an intercept or a slope that differs between the
levels of one grouping. A *candidate* is one of the models that are averaged, and the *union model*
has all their terms. A candidate's `nuisance` holds the variances and covariances of the random
terms, followed in a linear model by the variance of the errors.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, Mask, compact_codes
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.effects.levels import nested
from ...fitting.errors.covariance import Covariance
from ...fitting.family import Family
from ...fitting.fits import Fits
from ...fitting.problem import Problem
from ...fitting.rows import ModelRows, Outcome, Successes
from ...spec.capabilities import Option
from ...spec.model import candidate_rows
from ..batches import small_sample_inflation
from ..glm.base import FAMILY_OF_VARIANT, FamilyModel, read_family
from ..refusals import REFUSED_BEYOND_GLMS
from .general.marginal import MarginalLikelihood
from .general.restricted import few_group_covariance
from .general.terms import RandomPart

# Added to the reciprocal of Satterthwaite's degrees of freedom, which keeps them finite.
MIN_INVERSE_DF = 1e-12
# The largest variance of the random effects that a logit may have. The logistic error has the
# variance pi^2 / 3, so nine tenths of the latent variance then lie between the groups.
_MAX_LOGIT_VARIANCE = 30.0
# With fewer groups, a sandwich is too noisy to improve on the model's own covariance. The figure
# is a round one.
_MIN_GROUPS_TO_CLUSTER = 30
# A regression is exact but for rounding if its residuals are below this share of the response.
_EXACT_FIT = 1e-8

# The options that are ruled out. Each reason follows "In a mixed model, ... is not valid:".
_NO_ROW_WEIGHTS = "weights on single rows do not correct a likelihood of whole groups"
_REFUSED = {
    **REFUSED_BEYOND_GLMS,
    **dict.fromkeys(
        (Option.IPW, Option.IPW_RESPONSE, Option.BALANCE),
        f"{_NO_ROW_WEIGHTS}. Use missing='impute'",
    ),
    **dict.fromkeys(
        (Option.SAMPLE_WEIGHTS, Option.STRATA, Option.FPC),
        f"{_NO_ROW_WEIGHTS}. Use groups= in place of the random effects",
    ),
    Option.EFFECTS: (
        "absorbed effects cannot be fitted beside random effects. In place of absorbing a column "
        "h, put C(h) in the formula and in always="
    ),
    **dict.fromkeys(
        (Option.HC0, Option.HC1, Option.HC2, Option.HC3, Option.HAC),
        "a group's rows are dependent. Leave cov_type out, for errors that allow for that",
    ),
}


class Groups(ModelRows):
    """The rows' labels in the groupings that have random effects."""

    latent = True
    counted_as = ("n_intercepts", "Random intercepts")


def mixed_family(family: Any) -> Family:
    """Return the `Family` for the user's ``family=``, if it can take random effects."""
    base_family = read_family(family)
    # The variants, such as "quasipoisson", would otherwise pass as the family that they build on.
    is_variant = family in tuple(FAMILY_OF_VARIANT)
    if is_variant or not base_family.canonical:
        raise MamissError(
            "Random effects are supported with family='gaussian', 'binomial' or 'poisson' and "
            "their default links. For another family, remove them and give groups=."
        )
    return base_family


class MixedModel(FamilyModel):
    """A linear, binomial or Poisson model with normal random effects, by maximum likelihood.

    Attributes
    ----------
    random_part : RandomPart
        The random terms, and which of them are correlated. Each subclass sets it.
    """

    random_part: RandomPart

    def __init__(self, family: Family) -> None:
        super().__init__(family, group_likelihood=True, refuses=_REFUSED)
        self.title += ", mixed"

    def dispersion_of(self, nuisance: Floats) -> float:
        """Return the errors' variance in a linear model, and one in a model with a link."""
        return nuisance[-1] if self.family.linear else 1.0

    def random_covariance(self, nuisance: Floats) -> tuple[Floats, Mask]:
        """Return the covariance matrix of the random terms, and the mask of estimated entries."""
        covariance = self.random_part.covariance_matrix(nuisance)
        # With every parameter set to one, only the entries that are fixed at zero stay zero.
        is_estimated = self.random_part.covariance_matrix(np.ones(len(nuisance))) > 0
        return covariance, is_estimated

    def new_group_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean, which is zero, and the covariance of a new group's effects."""
        return np.zeros(len(self.random_terms)), self.random_part.covariance_matrix(nuisance)

    # The rows

    def read_rows(self, labels: Ints, several: Sequence[Ints] = ()) -> Groups:
        """Return the outermost grouping's `labels`, with those of each if there are `several`."""
        return Groups(labels, tuple(several))

    def check_rows(self, rows: ModelRows, outcome: Outcome) -> None:
        """Refuse a grouping whose levels have too few rows to tell their effects from errors."""
        # The family fixes the variance of a count, so even a single row may have an effect.
        if self.family.poisson or isinstance(outcome, Successes):
            return

        terms_per_grouping = Counter((term.grouping, term.group) for term in self.random_terms)
        for (grouping, name), n_terms in terms_per_grouping.items():
            most_rows = np.bincount(rows.groupings[grouping]).max()
            if most_rows <= n_terms:
                raise _too_few_rows_per_level(name, n_terms, most_rows)

    # Covariances

    def check_clusters(self, rows: Problem, covariance_kind: Covariance) -> None:
        """Refuse clustered errors if some level of a grouping has rows in several clusters."""
        assert rows.model_rows is not None
        if covariance_kind.groups is None:
            return

        groupings = rows.model_rows.groupings
        names = {term.grouping: term.group for term in self.random_terms}
        for clusters in covariance_kind.groups[rows.rows].T:
            split_names = [name for g, name in names.items() if not nested(groupings[g], clusters)]
            if not split_names:
                continue
            if covariance_kind.grouped:  # the clusters are the model's own groups
                raise MamissError(
                    "Crossed random effects join the rows of different clusters, so errors cannot "
                    "be clustered. Leave cov_type out: the model's own errors allow for every "
                    "grouping."
                )
            raise MamissError(
                f"cov_kwds['groups'] splits some levels of {listing(split_names)}, whose rows "
                "share random effects. Give groups that hold whole levels, or leave cov_type and "
                "cov_kwds out."
            )

    def robust_covariance(self, union: Fits, groups: Ints | None) -> Covariance:
        """Return clustered errors if the groups are many and independent, and else the model's."""
        rows = union.problem
        assert groups is not None and rows.model_rows is not None
        clusters = groups[rows.rows]
        are_independent = all(nested(codes, clusters) for codes in rows.model_rows.groupings)
        if are_independent and len(np.unique(clusters)) >= _MIN_GROUPS_TO_CLUSTER:
            return super().robust_covariance(union, groups)
        return Covariance()

    def covariances(self, fits: Fits, index: Ints, how: Covariance) -> Floats:
        """Return the covariances of the coefficients of the candidates at `index`.

        If ``how.restricted``, they are corrected for having few groups.
        """
        covariances = super().covariances(fits, index, how)
        if not how.restricted:
            return covariances

        for covariance, candidate in zip(covariances, index.tolist(), strict=True):
            kept = fits.kept[candidate]
            if kept.any():
                block = np.ix_(kept, kept)
                covariance[block] = self._few_group_covariance(fits, candidate, covariance[block])
        return covariances

    def _few_group_covariance(self, fits: Fits, candidate: int, classical: Floats) -> Floats:
        """Return a candidate's `classical` covariance after its correction for few groups."""
        assert fits.nuisance is not None
        nuisance = fits.nuisance[candidate]
        rows = candidate_rows(self, fits, candidate)
        dispersion = self.dispersion_of(nuisance)
        likelihood = MarginalLikelihood(self.family, self.random_part, rows, dispersion)
        eta = rows.Z @ fits.params[candidate] + rows.offset

        with np.errstate(all="ignore"):
            return few_group_covariance(
                likelihood,
                theta=likelihood.effects.theta_of(nuisance),
                Z=rows.Z[:, fits.kept[candidate]],
                eta=eta,
                classical=classical,
            )

    def small_sample_factor(self, fits: Fits) -> float:
        """Return n / (n - k) for the union model, unless it can have no standard errors at all."""
        self._check_variances_are_estimable(fits)
        return small_sample_inflation(fits.nobs[0], fits.rank[0])

    def _check_variances_are_estimable(self, union: Fits) -> None:
        """Refuse standard errors if the fixed columns can fit every level's random effect.

        The variance of those effects is then unknown. The caller completes the error's text, which
        follows "se='calibrated' needs the model with every term of the formula, but".
        """
        rows = candidate_rows(self, union, 0)
        assert rows.model_rows is not None
        Z = rows.Z[:, union.kept[0]]

        for term, values in zip(self.random_terms, self.random_part.columns(rows).T, strict=True):
            codes = compact_codes(rows.model_rows.groupings[term.grouping])
            n_levels = codes.max() + 1
            if n_levels > Z.shape[1] or not values.any():
                continue

            level_columns = np.eye(n_levels)[codes] * values[:, None]
            residuals = level_columns - Z @ np.linalg.lstsq(Z, level_columns, rcond=None)[0]
            if np.linalg.norm(residuals) <= _EXACT_FIT * np.linalg.norm(level_columns):
                raise MamissError(
                    f"its fixed terms fit the {term.name!r} of each of the {n_levels} "
                    f"levels of {term.group!r} exactly, which leaves nothing to estimate their "
                    "variance from. Remove either that random effect or those terms."
                )

    # Checks of the fit

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        """Return the factor by which counts vary more than the model allows, and a remedy."""
        return self._overdispersion_of_counts(
            fits,
            "Give each row an intercept of its own, as in (1 | g) + (1 | row). Or use an "
            "overdispersed family, with groups= in place of the random effects.",
        )

    def check_nuisance(self, nuisance: Floats, rows: Problem) -> None:
        """Refuse a logit whose random effects vary so much that Laplace's approximation fails."""
        if not self.family.binomial:
            return

        # The variance at a typical row does not depend on where a slope's variable has its zero.
        columns = self.random_part.columns(rows)
        covariance = self.random_part.covariance_matrix(nuisance)
        row_variances = np.einsum("ia,ia->i", columns @ covariance, columns)
        typical_variance = np.median(row_variances)
        if typical_variance > _MAX_LOGIT_VARIANCE:
            raise MamissError(
                f"The random effects have a variance of {typical_variance:,.0f} on the logit "
                "scale, so the outcome is nearly certain within each group: groups have only one "
                "outcome, or the terms separate it within them. "
                f"Beyond {_MAX_LOGIT_VARIANCE:g}, the coefficients of Laplace's approximation can "
                "be three times too large. Remove the random effects and give groups=, for the "
                "effects on the whole population."
            )


def _too_few_rows_per_level(name: str, n_terms: int, most_rows: int) -> MamissError:
    """Return the error for a grouping in which no level has more rows than random effects."""
    if most_rows == 1:
        return MamissError(
            f"Each level of {name!r} has one row, so its effect cannot be told from that "
            f"row's error. Remove the random effects of {name}, or use coarser labels."
        )

    message = (
        f"No level of {name!r} has more rows than its {n_terms} random effects, so they "
        f"cannot be told from the rows' errors. Keep at most {most_rows - 1}, as in (1 | {name})."
    )
    if most_rows > 2:
        message += (
            " A categorical has an effect for each level, and a number only one: a "
            f"fixed C(t) can go with (1 + t | {name})."
        )
    return MamissError(message)
