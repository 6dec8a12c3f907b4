"""What a kind of model declares that it can do, and which options it rules out.

Every `ModelSpec` has a `Capabilities`. The rest of the package reads those flags, and never asks
whether it has, say, a Cox model. `planning/combinations.py` turns the refusals into errors.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class Option(StrEnum):
    """Something that a user can ask for, and that some kind of model rules out.

    The value is the name that the criterion, strategy, rule, covariance or argument has elsewhere,
    so that `among` can find the option by that name.
    """

    # Methods that set the candidates' weights
    AIC = "aic"
    AICC = "aicc"
    BIC = "bic"
    MALLOWS = "mallows"
    JACKKNIFE = "jackknife"
    HRCP = "hrcp"
    KL = "kl"
    CV = "cv"
    ARM = "arm"

    # Strategies for missing values
    ZERO = "zero"
    IPW = "ipw"
    IPW_RESPONSE = "ipw-response"  # IPW(apply_to="response")
    BALANCE = "balance"
    OTHER_IMPUTERS = "other imputers"  # any but the default, "smc", or the user's own function

    # Rules that form the candidates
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
    EFFECTS = "effects"  # absorbed fixed effects
    VAR_WEIGHTS = "var_weights"
    OFFSET = "offset"
    EXPOSURE = "exposure"
    SAMPLE_WEIGHTS = "sample_weights"
    STRATA = "strata"
    FPC = "fpc"

    # What is asked of the results
    OBS = "obs"  # obs=True, which asks for intervals for new observations
    CANDIDATE = "candidate"  # candidate(), which refits one candidate in statsmodels
    GET_MARGEFF = "get_margeff"
    VALIDATE = "validate"

    @classmethod
    def among(cls, *names: str) -> list[Option]:
        """Return the options that have these values, in the order given.

        A name that is not an option, such as the method "equal", is skipped. No model can list it
        in `Capabilities.refuses`, so there is nothing to check.
        """
        options = set(cls)
        return [cls(name) for name in names if name in options]


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """The properties of a kind of model on which the rest of the package depends.

    Attributes
    ----------
    least_squares : bool
        The model is linear, so its fits, leave-one-out errors and criteria have closed forms.
    two_stage : bool
        A fit is least squares on the columns that instruments predict. A criterion of fit then
        cannot set the weights, because it would favour the biased fit of ordinary least squares.
    row_deviance : bool
        The loss is the family's own deviance, summed over the rows, with no further parameter.
        This holds in a plain GLM, but not in a negative binomial or mixed model.
    additive_errors : bool
        The response is the linear predictor plus an error.
    likelihood : bool
        The model has a likelihood, which information criteria need.
    relative : bool
        A baseline takes the intercept's place, and predictions are ratios, as in a Cox model.
    thresholds : bool
        Thresholds take the intercept's place, whether or not the formula has one, as in an ordinal
        model.
    group_likelihood : bool
        The likelihood allows for dependence within the groups that have random effects, as in a
        mixed model, so the criteria do not treat the rows of such a group as independent.
    imputes_response : bool
        A missing response can be drawn from the model.
    weights_are_trials : bool
        A row stands for as many cases as its `var_weights` say, as in a binomial model.
    rescales_deviance : bool
        When "kl" is chosen automatically to weight the candidates, it divides the deviance by the
        estimated dispersion, as in a Poisson GLM. Overdispersed counts would otherwise get too
        many terms.
    t_tests : bool
        Standard errors rest on a dispersion that is estimated from the residuals, so tests use the
        t distribution.
    corrects_clusters : bool
        Clustered errors have statsmodels' small-sample factor by default.
    refuses : mapping of Option to str
        The options that the model rules out, each with a reason and a remedy. That text completes
        the error "In a Cox model, method='arm' is not valid: <text>.", so it has no final stop.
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
        """Whether the fits need only the cross-products of the columns and the response.

        Such fits need no iteration, so many more candidates can be fitted in the same time.
        """
        return self.least_squares or self.two_stage
