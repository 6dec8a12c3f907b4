"""What a kind of model declares that it can do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class Option(StrEnum):
    """What a user can ask for, and some kind of model rules out.

    The value is the name that the criterion, strategy, rule, covariance or argument has elsewhere.
    """

    # Methods
    AIC = "aic"
    AICC = "aicc"
    BIC = "bic"
    MALLOWS = "mallows"
    JACKKNIFE = "jackknife"
    HRCP = "hrcp"
    KL = "kl"
    CV = "cv"
    ARM = "arm"

    # Strategies for gaps
    ZERO = "zero"
    IPW = "ipw"
    IPW_RESPONSE = "ipw-response"
    BALANCE = "balance"
    OTHER_IMPUTERS = "other imputers"

    # Candidates
    FLEXIBLE = "flexible"
    SAMPLED = "sampled"
    REGULARIZED = "regularized"
    SCREENED = "screened"

    # Covariances
    HC0 = "HC0"
    HC1 = "HC1"
    HC2 = "HC2"
    HC3 = "HC3"
    HAC = "HAC"

    # Properties of the rows
    EFFECTS = "effects"
    VAR_WEIGHTS = "var_weights"
    OFFSET = "offset"
    EXPOSURE = "exposure"
    SAMPLE_WEIGHTS = "sample_weights"
    STRATA = "strata"
    FPC = "fpc"

    # What is asked of the results
    OBS = "obs"
    CANDIDATE = "candidate"
    GET_MARGEFF = "get_margeff"
    VALIDATE = "validate"

    @classmethod
    def among(cls, *names: str) -> list[Option]:
        """Return the options that have these names. No model rules out any other name."""
        options = set(cls)
        return [cls(name) for name in names if name in options]


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a model can do. Code outside its folder asks this, and never which model it is.

    Attributes
    ----------
    least_squares : fits, leave-one-out errors and criteria have closed forms.
    two_stage : fits are least squares on what instruments predict, so no criterion of fit serves.
    row_deviance : the loss is the family's own deviance, with no further parameter.
    additive_errors : the response is the linear predictor plus an error.
    likelihood : there is one, for information criteria.
    relative : a baseline takes the intercept's place, and predictions are ratios.
    thresholds : they take the intercept's place, whether or not the formula has one.
    group_likelihood : the criteria keep the model's own groups whole.
    imputes_response : a missing response can be drawn from the model.
    weights_are_trials : a row stands for as many cases as its `var_weights` say.
    rescales_deviance : the default weights allow for counts that vary too much.
    t_tests : errors rest on a spread that the residuals give.
    corrects_clusters : clustered errors have statsmodels' small-sample factor by default.
    refuses : the options and methods that it rules out, each with the reason and a remedy.
    """

    least_squares: bool = False
    two_stage: bool = False
    row_deviance: bool = False
    additive_errors: bool = False
    likelihood: bool = True
    relative: bool = False
    thresholds: bool = False
    group_likelihood: bool = False
    imputes_response: bool = True
    weights_are_trials: bool = False
    rescales_deviance: bool = False
    t_tests: bool = False
    corrects_clusters: bool = True
    refuses: Mapping[Option, str] = field(default_factory=dict)

    @property
    def by_moments(self) -> bool:
        """Its fits need only the cross-products of the columns and the response."""
        return self.least_squares or self.two_stage
