"""Which methods, strategies and options are valid together, and in which kinds of model.

A *method*, or `Criterion`, sets the candidates' weights, and a *strategy* deals with missing
values. `VALID` says which pairs of them make sense. Beyond that, each kind of model lists the
options that it rules out in ``capabilities.refuses``, and absorbed (fixed) effects rule out two
more. The ``check_`` functions turn all of these into errors that give a reason and a remedy.
"""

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

_NEED_LEAST_SQUARES = ("mallows", "jackknife", "hrcp")
_NEED_LIKELIHOOD = ("aic", "aicc", "bic", "arm")

# The methods that are valid under each strategy. Equal weights and the user's own are valid
# everywhere, and `is_valid_combination` has the rule for "focus". "complete" stands for data
# without gaps, and for "drop" and "impute".
VALID = {
    "complete": ("aic", "aicc", "bic", "mallows", "jackknife", "hrcp", "kl", "cv", "arm"),
    "balance": ("aic", "aicc", "bic", "mallows", "jackknife", "hrcp", "kl", "cv"),
    "available": ("jackknife", "kl", "cv"),
    "zero": ("mallows", "kl", "cv"),
    "ipw": ("aic", "aicc", "bic", "jackknife", "kl", "cv"),
    "ipw-response": ("jackknife", "hrcp", "cv"),
}

# Why each strategy rules out the other methods. "It" is the method.
_WHY_INVALID = {
    "balance": "it has no form for weighted rows",
    "available": (
        "the candidates are fitted on different rows, so their likelihoods and residual sums "
        "cannot be compared"
    ),
    "zero": (
        "the candidates are fitted on different rows, and judged on rows that they were not "
        "fitted to"
    ),
    "ipw": "it has no form for weighted rows ('hrcp' needs IPW(apply_to='response'))",
    "ipw-response": "the weighted response has unequal variances and no likelihood",
}

# What absorbed effects rule out in any kind of model, with the reason and a remedy.
_REFUSED_WITH_EFFECTS = {
    Option.ZERO: (
        "it judges each candidate on rows whose levels it may never have seen. Use "
        "missing='available' or 'impute'"
    ),
    Option.ARM: (
        "it fits on one half of the rows, and needs the likelihood of the other half, which may "
        "have new levels. Use method='cv'"
    ),
}


def is_valid_combination(strategy_name: str, criterion: Criterion, model: ModelSpec) -> bool:
    """Return whether a method is valid with the strategy of this name."""
    if criterion.name == "focus":
        # Focused weights need all the candidates to have the same rows, unless the model gives each
        # row's influence on the estimates, as a two-stage model does.
        if strategy_name == "available":
            return isinstance(model, HasInstruments)
        return strategy_name != "zero"
    if not criterion.depends_on_fit:  # equal weights, or the user's own
        return True
    return criterion.name in VALID[strategy_name]


def check_options(model: ModelSpec, options: Iterable[Option], absorbs: bool = False) -> None:
    """Refuse the first of these options that the model rules out.

    `absorbs` says whether the model has absorbed effects, which rule out more.
    """
    for option in options:
        message = _refusal(model, option, absorbs)
        if message is not None:
            raise MamissError(message)


def check_model(model: ModelSpec, absorbs: bool, row_options: Iterable[str]) -> None:
    """Refuse absorbed effects, or options of the rows, that the model cannot take.

    `row_options` names those that the user gave, such as "offset" and "sample_weights".
    """
    if absorbs:
        check_options(model, [Option.EFFECTS])
    check_options(model, Option.among(*row_options))

    family = model.family
    if not absorbs or family is None:
        return
    is_log_link_poisson = family.poisson and family.canonical
    if not (family.linear or is_log_link_poisson):
        raise MamissError(
            "Effects can be absorbed only in linear and log-link Poisson models. In the "
            f"{family.name} family with the {family.link.name} link, an effect for each small "
            "level biases the slopes (the incidental parameters problem). For a few large "
            "levels, put C(g) in the formula and in always=; for a binary response, "
            "family='gaussian' also serves."
        )


def check_combination(strategy: Strategy, criterion: Criterion, data: DataSummary) -> None:
    """Refuse a method that is not valid with this strategy for gaps, or in this kind of model."""
    # Without gaps, candidates that would each take their own rows all get the same ones.
    if strategy.reach == "answered" and not data.has_gaps:
        strategy = NO_GAPS

    model = data.model
    check_options(model, Option.among(strategy.name, criterion.name), data.absorbs)

    capabilities = model.capabilities
    family_name = model.name if model.family is None else model.family.name
    family_and_link = f"the {family_name} family with the {model.link.name} link"
    if strategy.rescales_response and not capabilities.least_squares:
        raise MamissError(
            f"IPW(apply_to='response') needs a linear model, not {family_and_link}. Use "
            "IPW(apply_to='rows')."
        )

    valid_methods = _valid_methods(strategy, model, data.absorbs)
    alternatives = listing(valid_methods, most=len(valid_methods))
    if criterion.name in _NEED_LIKELIHOOD and not capabilities.likelihood:
        raise MamissError(
            f"method={criterion.name!r} needs a likelihood, and statsmodels has one for the "
            f"{family_name} family only with 1 < var_power <= 2 and eql=False. Use one of "
            f"{alternatives}."
        )
    if criterion.name in _NEED_LEAST_SQUARES and not capabilities.least_squares:
        raise MamissError(
            f"method={criterion.name!r} needs the Gaussian family with the identity link, "
            f"not {family_and_link}. Use one of {alternatives}."
        )
    if not is_valid_combination(strategy.name, criterion, model):
        raise MamissError(
            f"method={criterion.name!r} is not valid with missing={strategy.label!r}: "
            f"{_WHY_INVALID[strategy.name]}. Use one of {alternatives}, or "
            "missing='impute', which allows every method."
        )


def _valid_methods(strategy: Strategy, model: ModelSpec, absorbs: bool) -> list[str]:
    """Return the names of the methods that both the strategy and the model allow."""
    methods = []
    for method in VALID[strategy.name]:
        if method in _NEED_LEAST_SQUARES and not model.capabilities.least_squares:
            continue
        if method in _NEED_LIKELIHOOD and not model.capabilities.likelihood:
            continue
        if _refusal(model, Option(method), absorbs) is None:
            methods.append(method)
    return methods


# Wording


def model_with_article(model: ModelSpec) -> str:
    """Return the kind of model for use in a sentence, as in "an ordinal model"."""
    article = "an" if model.name[0] in "aeiou" else "a"
    return f"{article} {model.name} model"


def _refusal(model: ModelSpec, option: Option, absorbs: bool) -> str | None:
    """Return the message that refuses an option, or None if the model can take it."""
    if absorbs and option in _REFUSED_WITH_EFFECTS:
        setting = "With absorbed effects"
        reason = _REFUSED_WITH_EFFECTS[option]
    elif option in model.capabilities.refuses:
        setting = f"In {model_with_article(model)}"
        reason = model.capabilities.refuses[option]
    else:
        return None
    return f"{setting}, {_spelling_of(option)} is not valid: {reason}."


def _spelling_of(option: Option) -> str:
    """Return an option as the user would have written it, such as ``method='aic'``."""
    if option in VALID["complete"]:
        return f"method='{option}'"
    if option in KINDS:
        return f"cov_type='{option}'"
    match option:
        case Option.ZERO | Option.IPW | Option.BALANCE:
            return f"missing='{option}'"
        case Option.FLEXIBLE | Option.SAMPLED | Option.REGULARIZED | Option.SCREENED:
            return f"candidates='{option}'"
        case Option.CANDIDATE | Option.GET_MARGEFF | Option.VALIDATE:
            return f"{option}()"
        case Option.IPW_RESPONSE:
            return "IPW(apply_to='response')"
        case Option.EFFECTS:
            return "absorbing effects"
        case Option.OBS:
            return "obs=True"
        case Option.OTHER_IMPUTERS:
            return "the imputer named in Impute(...)"
        case _:  # an argument of the model, such as offset=
            return f"{option}="
