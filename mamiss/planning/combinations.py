"""Which criteria, strategies and options are valid together, and in which models."""

from __future__ import annotations

from collections.abc import Iterable

from ..checks import listing
from ..exceptions import MamissError
from ..fitting.errors.covariance import KINDS
from ..missing.sample import Strategy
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
    "zero": "it judges each candidate on rows whose levels it may never have seen. Use "
    "missing='available' or 'impute'",
    "arm": "it needs the likelihood of rows whose levels the other half may lack. Use method='cv'",
}
_SPELLED = {
    **{name: f"method={name!r}" for name in VALID["complete"]},
    **{name: f"missing={name!r}" for name in ("zero", "ipw", "balance")},
    **{name: f"cov_type={name!r}" for name in KINDS},
    "ipw-response": "IPW(apply_to='response')",
    "effects": "absorbing effects",
    **{name: f"candidates={name!r}" for name in ("flexible", "sampled", "regularized", "screened")},
    "obs": "obs=True",
    "other imputers": "that imputer",
    **{name: f"{name}()" for name in ("candidate", "get_margeff", "validate")},
}


def allows(strategy: str, criterion: Criterion, model: ModelSpec) -> bool:
    if criterion.name == "focus":  # without each row's influence, all candidates need the same rows
        return strategy != "zero" and (strategy != "available" or isinstance(model, HasInstruments))
    return not criterion.judges or criterion.name in VALID[strategy]


def a_model(model: ModelSpec) -> str:
    return f"{'an' if model.name[0] in 'aeiou' else 'a'} {model.name} model"


def refused(model: ModelSpec, absorbs: bool = False) -> dict[str, str]:
    """The options that this model rules out, each with its message."""
    reasons = [(f"In {a_model(model)}", model.capabilities.refuses)]
    reasons += [("With absorbed effects", _WITH_EFFECTS)] * absorbs
    return {
        option: f"{where}, {_SPELLED.get(option, option + '=')} is not valid: {why}."
        for where, table in reasons
        for option, why in table.items()
    }


def check_options(model: ModelSpec, options: Iterable[str], absorbs: bool = False) -> None:
    messages = refused(model, absorbs)
    for option in options:
        if option in messages:
            raise MamissError(messages[option])


def check_model(model: ModelSpec, absorbs: bool, given: Iterable[str]) -> None:
    """Refuse effects, or `given` options of the rows, that the model cannot take."""
    check_options(model, [*["effects"] * absorbs, *given])
    family = model.family
    if absorbs and family and not (family.linear or (family.poisson and family.canonical)):
        raise MamissError(
            "Effects can be absorbed only in linear and log-link Poisson models. In the "
            f"{family.name} family with the {family.link.name} link, an effect for each small "
            "level biases the slopes (the incidental parameters problem). For a few large "
            "levels, put C(g) in the formula and in always=; for a binary response, "
            "family='gaussian' also serves."
        )


def check_combination(
    strategy: Strategy, criterion: Criterion, model: ModelSpec, absorbs: bool
) -> None:
    check_options(model, (strategy.name, criterion.name), absorbs)
    can, name = model.capabilities, model.name if model.family is None else model.family.name
    described = f"the {name} family with the {model.link.name} link"
    if strategy.rescales_response and not can.least_squares:
        raise MamissError(
            f"IPW(apply_to='response') needs a linear model, not {described}. Use "
            "IPW(apply_to='rows')."
        )
    valid = [m for m in VALID[strategy.name] if can.least_squares or m not in LINEAR_ONLY]
    valid = [m for m in valid if can.likelihood or m not in NEED_LIKELIHOOD]
    valid = [m for m in valid if m not in refused(model, absorbs)]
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
