"""What the models share whose response has a family's mean and variance."""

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
from ...fitting.predictors import predictors
from ...fitting.rows import ModelRows, Outcome
from ...fitting.validation.accuracy import Predicted, Score
from ...formula.code.factors import Factor
from ...intake.variables import Table
from ...spec.capabilities import Capabilities
from ...spec.model import ModelSpec, candidate_rows
from ...spec.response import WorkingResponse
from .accuracy import family_scores
from .imputation import FamilyDensity
from .response import FamilyResponse, learn_response

_OVERDISPERSED = 1.2
# The names of `family=` that ask for more than a family, each with the family that it builds on.
VARIANTS = {"negativebinomial": "poisson", "quasipoisson": "poisson", "quasibinomial": "binomial"}


def read_family(family: Any, others: Iterable[str] = ()) -> Family:
    """An error also lists the `others`, which are the names that further models take."""
    if not issubclass(family if isinstance(family, type) else type(family), families.Family):
        check_choice("family", family, [*NAMED, *VARIANTS, *others], ", or a statsmodels family")
        family = VARIANTS.get(family, family)
    return Family.of(family)


def lacks_counts(family: Family, y: Floats, weights: Floats) -> bool:
    """Whether a Poisson or binomial response is a rate or a share of nothing that is counted.

    The family then says nothing of its variance, which would otherwise hang on its units.
    """
    if not (family.poisson or family.binomial) or (family.binomial and (weights != 1).any()):
        return False
    counts = (values[~np.isnan(values)] for values in (y, y * weights))
    return not any(np.allclose(values, np.rint(values), rtol=1e-6, atol=0) for values in counts)


@dataclass(frozen=True)
class Pearson:
    """Pearson's statistic: squared residuals over the variances that the family expects."""

    squares: Floats
    variances: Floats
    row_weights: Floats
    room: float

    @property
    def ratio(self) -> float:
        ratios = self.squares / np.maximum(self.variances, 1e-300)
        return float(np.average(ratios, weights=self.row_weights) * len(ratios) / self.room)

    @property
    def pooled(self) -> float:
        """A ratio of sums, which a few events with tiny means cannot inflate."""
        ratio = self.row_weights @ self.squares / (self.row_weights @ self.variances)
        return float(ratio * len(self.squares) / self.room)

    @property
    def excessive(self) -> bool:
        """The rows clearly vary more than the family allows."""
        unlikely = special.chdtrc(self.room, self.ratio * self.room) < 0.01
        return bool(self.ratio > _OVERDISPERSED and self.pooled > 1.1 and unlikely)


class FamilyModel(ModelSpec):
    """The base of the GLM, its variants and the mixed model."""

    family: Family

    def __init__(self, family: Family, **capabilities: Any) -> None:
        self.family, self.link = family, family.link
        self.title = f"{family.name} ({family.link.name})"
        self.row_cost = 60 if family.canonical else 250
        options = [getattr(family.source, name, "") for name in ("alpha", "var_power")]
        self.deviance_name = f"{family.name} {options}"
        real = not family.outside_support(np.array([-1.0]))[0][0]
        self.mean_range = (-np.inf if real else 0.0, 1.0 if family.binomial else np.inf)
        self.capabilities = Capabilities(
            additive_errors=family.linear,
            likelihood=family.has_likelihood,
            weights_are_trials=family.binomial,
            **capabilities,
        )

    def read_response(self, factor: Factor, table: Table) -> FamilyResponse:
        return learn_response(factor, self.family, table)

    def informative(self, effects: Levels | None, y: Floats) -> Mask:
        if effects is None or self.family.linear:
            return super().informative(effects, y)
        return effects.with_outcome(y > 0)

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> FamilyDensity:
        return FamilyDensity(self.family, outcome.values, offset, ridge, bends)

    def working_response(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats
    ) -> WorkingResponse:
        """Return the family itself, unless its link could give a pattern an impossible mean."""
        values, family = outcome.values[:, None], self.family
        if family.binomial:
            return WorkingResponse(Family.of("binomial"), values, offset)
        if family.linear or (family.link.name == "log" and self.mean_range[0] == 0):
            return WorkingResponse(family, values, offset)
        return WorkingResponse(GAUSSIAN, values, np.zeros(len(values)))

    def cases(self, outcome: Outcome, var_weights: Floats) -> float:
        """Return the rows, or twice the events if those are fewer."""
        rows, events = len(outcome.values), var_weights @ outcome.values
        if self.family.binomial:
            return min(rows, 2 * events, 2 * (var_weights.sum() - events))
        if self.family.poisson:
            return min(rows, 2 * int(np.count_nonzero(outcome.values)))
        return rows

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return family_scores(self.family, rows, self.family.binomial)

    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        weights = rows.weights * rows.var_weights
        return weights * rows.outcome.values, weights

    def pearson(self, fits: Fits, candidate: int) -> Pearson:
        rows, family = candidate_rows(self, fits, candidate), self.family
        mean = family.valid_mean(predictors(fits, np.array([candidate]), rows)[0])
        squares, variances = (rows.var_weights * (rows.y - mean)) ** 2, family.variance(mean)
        room = max(len(mean) - fits.rank[candidate], 1)
        return Pearson(squares, rows.var_weights * variances, rows.row_weights, room)

    def _excess(self, fits: Fits, advice: str) -> tuple[float, str] | None:
        """Overdispersion in the largest candidate, since a smaller one may only lack a term."""
        counts = self.family.poisson or self.family.binomial
        if not counts or np.isin(fits.problem.y, (0, 1)).all():  # single events have no spread
            return None
        found = self.pearson(fits, fits.largest)
        return (found.ratio, advice) if found.excessive else None

    def warnings(self, name: str, outcome: Outcome, weights: Floats, robust: bool) -> Iterable[str]:
        if lacks_counts(self.family, outcome.values, weights):
            remedy = (
                "Write cbind(successes, failures), or give the trials as var_weights"
                if self.family.binomial
                else "Give the counts as the response, and their base as exposure="
            )
            yield (
                f"The response {name!r} holds fractions, which this likelihood takes for counts, "
                f"so the standard errors and the weights are wrong. {remedy}; or use "
                f"family='quasi{self.family.name.lower()}', with any groups as groups=."
            )
