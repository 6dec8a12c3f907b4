"""`FamilyModel`, the base of every model whose response has the mean and variance of a GLM family.

Its subclasses are the GLM, the quasi and negative binomial models, and the mixed and two-stage
models. `ModelSpec` says what the pipeline expects of each method. This file also reads the option
``family=``, and tests counts for overdispersion.

A *candidate* is one of the models that are averaged, and `Fits` holds several of them, fitted. A
row's variance is divided by its `var_weights`, which in a binomial model are its trials. Its
`row_weights` say how many rows it stands for, as in a survey.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from ...arrays import Floats, Mask
from ...checks import check_choice
from ...fitting.effects.levels import Levels
from ...fitting.family import GAUSSIAN, NAMED, Family
from ...fitting.fits import Fits
from ...fitting.losses import Deviance
from ...fitting.predictors import predictors
from ...fitting.problem import Problem
from ...fitting.rows import ModelRows, Outcome
from ...fitting.validation.accuracy import Predicted, Score
from ...formula.code.factors import Factor
from ...intake.variables import Table
from ...spec.capabilities import Capabilities
from ...spec.model import ModelSpec, candidate_rows
from ...spec.response import WorkingResponse
from .accuracy import family_scores
from .imputation import FamilyDensity
from .response import FamilyResponse, read_family_response

# The names of `family=` that ask for more than a family, each with the family that it builds on.
FAMILY_OF_VARIANT = {
    "negativebinomial": "poisson",
    "quasipoisson": "poisson",
    "quasibinomial": "binomial",
}

# Counts are overdispersed if both estimates of the dispersion exceed these round figures, and the
# test is significant. With many rows, the test alone would flag an excess too small to matter.
_MAX_PEARSON_DISPERSION = 1.2
_MAX_POOLED_DISPERSION = 1.1
_OVERDISPERSION_TEST_LEVEL = 0.01

# A count that was stored as a rate, even in single precision, is whole to within this share.
_WHOLE_NUMBER_TOLERANCE = 1e-6
# This floor only prevents a division by zero.
_MIN_VARIANCE = 1e-300

# An intercept that starts near its optimum has converged long before this round number of steps.
_INTERCEPT_STEPS = 15
# It has converged when a step would gain this share of the deviance, which is lost in rounding.
_NEGLIGIBLE_GAIN = 1e-16

# About how many nanoseconds a row adds to the fit of one candidate; see `ModelSpec.row_cost`.
_ROW_COST_WITH_CANONICAL_LINK = 60
_ROW_COST_WITH_OTHER_LINK = 250


def read_family(family: Any, other_names: Iterable[str] = ()) -> Family:
    """Return the family for the user's option, which is a name or a statsmodels family.

    An unknown name is refused. The error also lists `other_names`, which other kinds of model take.
    """
    family_class = family if isinstance(family, type) else type(family)
    if issubclass(family_class, families.Family):
        return Family.of(family)

    check_choice(
        "family", family, [*NAMED, *FAMILY_OF_VARIANT, *other_names], ", or a statsmodels family"
    )
    return Family.of(FAMILY_OF_VARIANT.get(family, family))


def lacks_counts(family: Family, y: Floats, var_weights: Floats) -> bool:
    """Return whether a Poisson response is a rate, or a binomial one a share, with no counts given.

    The family then says nothing about the response's variance, which would depend on its units.
    """
    if not (family.poisson or family.binomial):
        return False
    if family.binomial and (var_weights != 1).any():
        return False  # The weights are the trials.
    return not (_are_whole(y) or _are_whole(y * var_weights))


def _are_whole(values: Floats) -> bool:
    observed = values[~np.isnan(values)]
    return np.allclose(observed, np.rint(observed), rtol=_WHOLE_NUMBER_TOLERANCE, atol=0)


def _with_best_intercept(deviance: Deviance, eta: Floats) -> float:
    """Return the deviance after the best constant is added to `eta`, by Newton's method."""
    for _ in range(_INTERCEPT_STEPS):
        value, gradient, curvatures = deviance.by_row(eta)
        step = gradient.sum() / curvatures.sum()
        if step * gradient.sum() <= _NEGLIGIBLE_GAIN * value:
            break
        # Far from the optimum, a full step can overshoot.
        eta = eta - (step if deviance.family.linear else np.clip(step, -1, 1))
    return value


@dataclass(frozen=True)
class Pearson:
    """The parts of Pearson's statistic, which compares squared residuals with their variances.

    Attributes
    ----------
    squared_residuals : ndarray of shape (n_rows,)
        The squared residuals of the counts, which are the responses times their `var_weights`.
    variances : ndarray of shape (n_rows,)
        Their expected values under the family, with a dispersion of one.
    row_weights : ndarray of shape (n_rows,)
        How many rows each stands for. Only their relative sizes matter here.
    residual_df : float
        The residual degrees of freedom.
    """

    squared_residuals: Floats
    variances: Floats
    row_weights: Floats
    residual_df: float

    @property
    def ratio(self) -> float:
        """Pearson's chi-square over its degrees of freedom: the usual estimate of dispersion."""
        row_ratios = self.squared_residuals / np.maximum(self.variances, _MIN_VARIANCE)
        chi_square = np.average(row_ratios, weights=self.row_weights) * len(row_ratios)
        return float(chi_square / self.residual_df)

    @property
    def pooled_ratio(self) -> float:
        """The dispersion as a ratio of sums, which a few events with tiny means cannot inflate."""
        ratio_of_sums = (
            self.row_weights @ self.squared_residuals / (self.row_weights @ self.variances)
        )
        return float(ratio_of_sums * len(self.squared_residuals) / self.residual_df)

    @property
    def is_overdispersed(self) -> bool:
        """Whether the rows clearly vary more than the family allows."""
        p_value = special.chdtrc(self.residual_df, self.ratio * self.residual_df)
        return bool(
            self.ratio > _MAX_PEARSON_DISPERSION
            and self.pooled_ratio > _MAX_POOLED_DISPERSION
            and p_value < _OVERDISPERSION_TEST_LEVEL
        )


class FamilyModel(ModelSpec):
    """A model whose response has a family's mean and variance.

    A subclass passes as keywords those `Capabilities` that do not follow from the family.
    """

    family: Family

    def __init__(self, family: Family, **capabilities: Any) -> None:
        self.family = family
        self.link = family.link
        self.title = f"{family.name} ({family.link.name})"
        if family.canonical:
            self.row_cost = _ROW_COST_WITH_CANONICAL_LINK
        else:
            self.row_cost = _ROW_COST_WITH_OTHER_LINK

        # A negative binomial's alpha and a Tweedie's power change what the deviance measures.
        shape_parameters = [getattr(family.source, name, "") for name in ("alpha", "var_power")]
        self.deviance_name = f"{family.name} {shape_parameters}"

        is_impossible, _ = family.outside_support(np.array([-1.0]))
        lowest_mean = 0.0 if is_impossible[0] else -np.inf
        highest_mean = 1.0 if family.binomial else np.inf
        self.mean_range = (lowest_mean, highest_mean)

        self.capabilities = Capabilities(
            additive_errors=family.linear,
            likelihood=family.has_likelihood,
            weights_are_trials=family.binomial,
            **capabilities,
        )

    def read_response(self, factor: Factor, table: Table) -> FamilyResponse:
        return read_family_response(factor, self.family, table)

    def informative_rows(self, effects: Levels | None, y: Floats) -> Mask:
        """Return the mask of the rows that say something of the slopes.

        With absorbed fixed effects, a level whose counts are all zero has an infinite effect, and
        so its rows say nothing.
        """
        if effects is None or self.family.linear:
            return super().informative_rows(effects, y)
        return effects.with_outcome(y > 0)

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> FamilyDensity:
        """Return the density of the response that the imputer uses."""
        return FamilyDensity(
            self.family, outcome.values, offset, slope_ridge=ridge, bend_ridges=bends
        )

    def working_response(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats
    ) -> WorkingResponse:
        """Return the GLM that the balancing weights fit to each pattern of missing values.

        It is the model itself, unless the link could give a pattern an impossible mean. So any
        binomial model gets a logit, and a model with an unusual link gets least squares.
        """
        family = self.family
        values = outcome.values[:, None]
        if family.binomial:
            return WorkingResponse(Family.of("binomial"), values, offset)

        is_log_of_positive_mean = family.link.name == "log" and self.mean_range[0] == 0
        if family.linear or is_log_of_positive_mean:
            return WorkingResponse(family, values, offset)
        return WorkingResponse(GAUSSIAN, values, offset=np.zeros(len(values)))

    def effective_n_rows(self, outcome: Outcome, var_weights: Floats) -> float:
        """Return how many rows of a linear model would tell about as much as these do.

        That is at most two for each success, for each failure, or for each count above zero.
        """
        n_rows = len(outcome.values)
        if self.family.binomial:
            n_successes = np.dot(var_weights, outcome.values)
            n_failures = var_weights.sum() - n_successes
            return min(n_rows, 2 * n_successes, 2 * n_failures)
        if self.family.poisson:
            n_rows_with_events = int(np.count_nonzero(outcome.values))
            return min(n_rows, 2 * n_rows_with_events)
        return n_rows

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return family_scores(self.family, rows, counts_successes=self.family.binomial)

    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        """Return each row's numerator and denominator of the weighted mean response."""
        row_weights = rows.weights * rows.var_weights
        return row_weights * rows.outcome.values, row_weights

    def goodness_of_fit(self, rows: Problem, eta: Floats) -> dict[str, float]:
        """Return the share of the deviance that the predictors explain, which in OLS is R².

        The null model has an intercept and the offset. A mixed model's predictors leave out the
        random effects, and get a new intercept in their place.
        """
        deviance = Deviance(self.family, rows.y, rows.prior_weights)
        mean_response: Any = np.average(rows.y, weights=rows.prior_weights)
        null_eta = rows.offset - rows.offset.mean() + self.link(mean_response)
        null_deviance = _with_best_intercept(deviance, null_eta)
        if not null_deviance > 0:
            return {}

        title = "R²" if self.family.linear else "Pseudo R²"
        if self.random_terms:
            return {f"{title}, fixed part": 1 - _with_best_intercept(deviance, eta) / null_deviance}
        return {title: 1 - float(deviance.each(eta[None])[0]) / null_deviance}

    def pearson(self, fits: Fits, candidate: int) -> Pearson:
        """Return Pearson's statistic for one candidate, on the rows to which it was fitted."""
        rows = candidate_rows(self, fits, candidate)
        mean = self.family.valid_mean(predictors(fits, np.array([candidate]), rows)[0])
        residual_df = max(len(mean) - fits.rank[candidate], 1)
        return Pearson(
            squared_residuals=(rows.var_weights * (rows.y - mean)) ** 2,
            variances=rows.var_weights * self.family.variance(mean),
            row_weights=rows.row_weights,
            residual_df=residual_df,
        )

    def _overdispersion_of_counts(self, fits: Fits, advice: str) -> tuple[float, str] | None:
        """Return the dispersion and the `advice` if counts are overdispersed, and otherwise None.

        The largest candidate is judged, since a smaller one may only lack a term.
        """
        if not (self.family.poisson or self.family.binomial):
            return None
        # The variance of a zero-one response follows from its mean.
        if np.isin(fits.problem.y, (0, 1)).all():
            return None

        pearson = self.pearson(fits, fits.largest)
        if not pearson.is_overdispersed:
            return None
        return pearson.ratio, advice

    def warnings(self, name: str, outcome: Outcome, weights: Floats, robust: bool) -> Iterable[str]:
        """Yield a warning if a likelihood of counts is given fractions.

        `name` is that of the response, and `weights` are the rows' `var_weights`.
        """
        if not lacks_counts(self.family, outcome.values, weights):
            return

        if self.family.binomial:
            remedy = "Write cbind(successes, failures), or give the trials as var_weights"
        else:
            remedy = "Give the counts as the response, and their base as exposure="
        yield (
            f"The response {name!r} holds fractions, which this likelihood takes for counts, "
            f"so the standard errors and the weights are wrong. {remedy}; or use "
            f"family='quasi{self.family.name.lower()}', with any groups as groups=."
        )
