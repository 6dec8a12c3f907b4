"""Which criteria are valid under which strategy."""

from __future__ import annotations

from ..checks import listing
from ..exceptions import MamissError
from ..fitting.family import Family
from ..missing.sample import Strategy
from ..weighting import Criterion

LINEAR_ONLY = ("mallows", "jackknife", "hrcp")
NEED_LIKELIHOOD = ("aic", "aicc", "bic", "arm")

# The user's own weights are valid everywhere. "complete" stands for no gaps, "drop"
# and "impute".
VALID = {
    "complete": ("aic", "aicc", "bic", "mallows", "jackknife", "hrcp", "kl", "cv", "arm"),
    "available": ("jackknife", "kl", "cv"),
    "zero": ("mallows", "kl", "cv"),
    "ipw": ("aic", "aicc", "bic", "jackknife", "kl", "cv"),
    "ipw-response": ("jackknife", "hrcp", "cv"),
}
_WHY_NOT = {
    "available": "the candidates are fitted on different rows, so their likelihoods and "
    "residual sums cannot be compared",
    "zero": "the candidates are fitted on different rows, and judged on rows that they "
    "were not fitted to",
    "ipw": "it has no form for weighted rows ('hrcp' needs IPW(apply_to='response'))",
    "ipw-response": "the weighted response has unequal variances and no likelihood",
}


# What absorbed effects rule out, among strategies and criteria.
_NOT_WITH_EFFECTS = {
    "zero": "missing='zero' judges each candidate on rows whose levels it may never have seen. "
    "Use missing='available' or 'impute'",
    "arm": "method='arm' needs the likelihood of rows whose levels the other half may lack. Use "
    "method='cv'",
}


def allows(strategy: str, criterion: Criterion) -> bool:
    return criterion.own_weights is not None or criterion.name in VALID[strategy]


def check_combination(
    strategy: Strategy, criterion: Criterion, family: Family, absorbs: bool
) -> None:
    for name in {strategy.name, criterion.name} & _NOT_WITH_EFFECTS.keys() if absorbs else ():
        raise MamissError(f"With absorbed effects, {_NOT_WITH_EFFECTS[name]}.")
    model = f"the {family.name} family with the {family.link_name} link"
    if strategy.name == "ipw-response" and not family.linear:
        raise MamissError(
            f"IPW(apply_to='response') needs a linear model, not {model}. Use IPW(apply_to='rows')."
        )
    valid = [m for m in VALID[strategy.name] if family.linear or m not in LINEAR_ONLY]
    valid = [m for m in valid if family.has_likelihood or m not in NEED_LIKELIHOOD]
    if criterion.name in NEED_LIKELIHOOD and not family.has_likelihood:
        raise MamissError(
            f"method={criterion.name!r} needs a likelihood, and statsmodels has one for the "
            f"{family.name} family only with 1 < var_power <= 2 and eql=False. Use one of "
            f"{listing(valid, 9)}."
        )
    if criterion.name in LINEAR_ONLY and not family.linear:
        raise MamissError(
            f"method={criterion.name!r} needs the Gaussian family with the identity link, "
            f"not {model}. Use one of {listing(valid, 9)}."
        )
    if not allows(strategy.name, criterion):
        raise MamissError(
            f"method={criterion.name!r} is not valid with missing={strategy.label!r}: "
            f"{_WHY_NOT[strategy.name]}. Use one of {listing(valid, 9)}, or "
            "missing='impute', which allows every method."
        )
