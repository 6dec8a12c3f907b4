"""Which criteria, strategies and options are valid together, and in which models."""

from __future__ import annotations

from collections.abc import Iterable

from ..checks import listing
from ..exceptions import MamissError
from ..fitting.errors.covariance import KINDS
from ..missing.sample import Strategy
from ..missing.summary import DataSummary
from ..missing.unweighted import NO_GAPS
from ..spec.capabilities import Option
from ..spec.model import ModelSpec
from ..spec.protocols import HasInstruments
from ..weighting import Criterion

LINEAR_ONLY = ("mallows", "jackknife", "hrcp")
NEED_LIKELIHOOD = ("aic", "aicc", "bic", "arm")

# Equal weights and the user's own are valid everywhere. "complete" stands for no gaps, "drop"
# and "impute".
VALID = {
    "complete": ("aic", "aicc", "bic", "mallows", "jackknife", "hrcp", "kl", "cv", "arm"),
    "balance": ("aic", "aicc", "bic", "mallows", "jackknife", "hrcp", "kl", "cv"),
    "available": ("jackknife", "kl", "cv"),
    "zero": ("mallows", "kl", "cv"),
    "ipw": ("aic", "aicc", "bic", "jackknife", "kl", "cv"),
    "ipw-response": ("jackknife", "hrcp", "cv"),
}
_WHY_NOT = {
    "balance": "it has no form for weighted rows",
    "available": "the candidates are fitted on different rows, so their likelihoods and "
    "residual sums cannot be compared",
    "zero": "the candidates are fitted on different rows, and judged on rows that they "
    "were not fitted to",
    "ipw": "it has no form for weighted rows ('hrcp' needs IPW(apply_to='response'))",
    "ipw-response": "the weighted response has unequal variances and no likelihood",
}


# Each kind of model declares what it rules out beyond that; these go for absorbed effects.
_WITH_EFFECTS = {
    Option.ZERO: "it judges each candidate on rows whose levels it may never have seen. Use "
    "missing='available' or 'impute'",
    Option.ARM: "it needs the likelihood of rows whose levels the other half may lack. Use "
    "method='cv'",
}
# How a message names each option. Any other is an argument of the model, such as ``offset=``.
_SPELLED = {
    **{option: f"method='{option}'" for option in Option.among(*VALID["complete"])},
    **{option: f"missing='{option}'" for option in (Option.ZERO, Option.IPW, Option.BALANCE)},
    **{option: f"cov_type='{option}'" for option in Option.among(*KINDS)},
    **{
        option: f"candidates='{option}'"
        for option in (Option.FLEXIBLE, Option.SAMPLED, Option.REGULARIZED, Option.SCREENED)
    },
    **{option: f"{option}()" for option in (Option.CANDIDATE, Option.GET_MARGEFF, Option.VALIDATE)},
    Option.IPW_RESPONSE: "IPW(apply_to='response')",
    Option.EFFECTS: "absorbing effects",
    Option.OBS: "obs=True",
    Option.OTHER_IMPUTERS: "that imputer",
}


def allows(strategy: str, criterion: Criterion, model: ModelSpec) -> bool:
    """Return whether a criterion is valid with the strategy of this name."""
    if criterion.name == "focus":  # without each row's influence, all candidates need the same rows
        return strategy != "zero" and (strategy != "available" or isinstance(model, HasInstruments))
    return not criterion.judges or criterion.name in VALID[strategy]


def a_model(model: ModelSpec) -> str:
    """Return the kind of model with its article, for a message."""
    article = "an" if model.name[0] in "aeiou" else "a"
    return f"{article} {model.name} model"


def _refusal(model: ModelSpec, option: Option, absorbs: bool) -> str | None:
    """Return the message that refuses an option, or None if the model can take it."""
    if absorbs and option in _WITH_EFFECTS:
        where, why = "With absorbed effects", _WITH_EFFECTS[option]
    elif option in model.capabilities.refuses:
        where, why = f"In {a_model(model)}", model.capabilities.refuses[option]
    else:
        return None
    spelled = _SPELLED.get(option, f"{option}=")
    return f"{where}, {spelled} is not valid: {why}."


def check_options(model: ModelSpec, options: Iterable[Option], absorbs: bool = False) -> None:
    """Refuse the first of these options that the model, or its absorbed effects, rule out."""
    for option in options:
        if message := _refusal(model, option, absorbs):
            raise MamissError(message)


def check_model(model: ModelSpec, absorbs: bool, given: Iterable[str]) -> None:
    """Refuse effects, or `given` options of the rows, that the model cannot take."""
    if absorbs:
        check_options(model, [Option.EFFECTS])
    check_options(model, Option.among(*given))
    family = model.family
    if absorbs and family and not (family.linear or (family.poisson and family.canonical)):
        raise MamissError(
            "Effects can be absorbed only in linear and log-link Poisson models. In the "
            f"{family.name} family with the {family.link.name} link, an effect for each small "
            "level biases the slopes (the incidental parameters problem). For a few large "
            "levels, put C(g) in the formula and in always=; for a binary response, "
            "family='gaussian' also serves."
        )


def check_combination(strategy: Strategy, criterion: Criterion, data: DataSummary) -> None:
    """Refuse a method that is not valid with this strategy for gaps, or in this kind of model."""
    if strategy.reach == "answered" and not data.has_gaps:
        strategy = NO_GAPS
    model = data.model
    check_options(model, Option.among(strategy.name, criterion.name), data.absorbs)
    can = model.capabilities
    name = model.name if model.family is None else model.family.name
    described = f"the {name} family with the {model.link.name} link"
    if strategy.rescales_response and not can.least_squares:
        raise MamissError(
            f"IPW(apply_to='response') needs a linear model, not {described}. Use "
            "IPW(apply_to='rows')."
        )
    valid = [m for m in VALID[strategy.name] if can.least_squares or m not in LINEAR_ONLY]
    valid = [m for m in valid if can.likelihood or m not in NEED_LIKELIHOOD]
    valid = [m for m in valid if not _refusal(model, Option(m), data.absorbs)]
    if criterion.name in NEED_LIKELIHOOD and not can.likelihood:
        raise MamissError(
            f"method={criterion.name!r} needs a likelihood, and statsmodels has one for the "
            f"{name} family only with 1 < var_power <= 2 and eql=False. Use one of "
            f"{listing(valid, 9)}."
        )
    if criterion.name in LINEAR_ONLY and not can.least_squares:
        raise MamissError(
            f"method={criterion.name!r} needs the Gaussian family with the identity link, "
            f"not {described}. Use one of {listing(valid, 9)}."
        )
    if not allows(strategy.name, criterion, model):
        raise MamissError(
            f"method={criterion.name!r} is not valid with missing={strategy.label!r}: "
            f"{_WHY_NOT[strategy.name]}. Use one of {listing(valid, 9)}, or "
            "missing='impute', which allows every method."
        )
