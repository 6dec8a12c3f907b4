"""One coefficient under each *strategy*, which is a treatment of the missing values, or *gaps*.

Each strategy gets the whole fit again, with the user's other options, just as if it had been named
in ``missing=``. One that the model, the method or the data rule out gives its reason instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...missing.balancing.options import Balance
from ...missing.imputation.options import Impute
from ...missing.imputation.strategy import Imputing
from ...missing.ipw import IPW, InverseProbability
from ...missing.sample import Strategy
from ...parallel import run_tasks
from ...planning.request import Call, Missing
from ...planning.resolve import Setup, make_setup
from ...running import run
from ..candidates import CandidatePool
from ..errors.calibrated import inference_of, source_of_errors
from ..errors.pooling import Inference
from ..identification.identified import Identification
from ..instruments import first_stage_figures, weak_instrument_warnings
from ..notes.fit_warnings import fit_warnings
from ..top import top_set
from .effect import Effect, effect_in, monte_carlo_error_of_limit, seed_warnings

STRATEGY_NAMES = ("balance", "impute", "available", "ipw", "drop")

_ASSUMPTIONS = {
    "balance": (
        "A row's missing values are like those of the complete rows that share its observed "
        "values. Those include its response, unless that is missing."
    ),
    "impute": (
        "Whether a value is missing depends only on what is observed, the response among it, and "
        "the imputer's models are right."
    ),
    "available": (
        "Given the covariates, gaps do not depend on the response. Each candidate is fitted on all "
        "the rows that have its terms."
    ),
    "zero": "Given the covariates, gaps do not depend on the response. They count as zero.",
    "ipw": "Whether a row is complete depends only on the variables that are never missing.",
    "drop": "Given the covariates, whether a row is complete does not depend on the response.",
}
_DROPOUT_IN_MIXED_MODEL = (
    "A missing response may depend on its group's observed ones, if the random effects are right."
)


@dataclass(frozen=True)
class UnderStrategy:
    """The effect under one strategy.

    Attributes
    ----------
    assumption : str
        What the strategy assumes, as whole sentences.
    effect : Effect
        The coefficient, which is NaN if there is a `refusal`.
    nobs : int or None
        The number of rows that the fit used.
    refusal : str
        Why the strategy does not apply, or nothing if it does.
    warnings : tuple of str
        The warnings of its fit.
    """

    assumption: str
    effect: Effect = Effect()  # noqa: RUF009
    nobs: int | None = None
    refusal: str = ""
    warnings: tuple[str, ...] = ()


def name_of(strategy: Strategy) -> str | None:
    """Return the value of ``missing=`` that gives a strategy, or None if there were no gaps."""
    if strategy.label == "none":
        return None
    if strategy.imputes:
        return "impute"
    if isinstance(strategy, InverseProbability):
        return "ipw"
    return strategy.label


def under_each_strategy(
    setup: Setup, inference: Inference, coefficient: str, alpha: float, n_jobs: int | None
) -> dict[str, UnderStrategy]:
    """Return the effect under every strategy. That of the fit itself is not fitted again."""
    own_name = name_of(setup.plan.strategy)
    names = [*STRATEGY_NAMES, "zero"] if own_name == "zero" else list(STRATEGY_NAMES)

    other_names = [name for name in names if name != own_name]
    refit = partial(_refit, setup, inference.se, coefficient, alpha)
    refits = run_tasks(
        lambda k: refit(other_names[k]), len(other_names), n_jobs=n_jobs, label="Strategies"
    )

    outcomes = dict(zip(other_names, refits, strict=True))
    if own_name is not None:
        outcomes[own_name] = _outcome_of(own_name, setup, inference, coefficient, alpha)
    return {name: outcomes[name] for name in names}


def setup_under(call: Call, missing: Missing) -> Setup:
    """Plan the user's fit again, with another option for the gaps."""
    dataset = call.dataset
    if dataset.completions:
        raise MamissError(
            "The data are your own completed frames, which do not show where the gaps were. Pass "
            "the frame with the gaps instead, and any imputer of yours as Impute(method)."
        )
    if not isinstance(missing, Impute):  # Only an imputer can fill the formula's offset.
        dataset = dataset.without(np.isnan(dataset.design.offset), "offset or exposure missing")
    choices = replace(call.choices, missing=missing, propensity_columns=None)
    return make_setup(dataset, choices, call.fit_options)


def auxiliary_of(call: Call) -> tuple[str, ...] | None:
    """Return the user's auxiliary columns, which serve balancing and imputing alike."""
    return getattr(call.choices.missing, "auxiliary", None)


def position_in_refit(coefficient: str, original: Dataset, refitted: Dataset) -> int:
    """Return a coefficient's position in another fit, or refuse it if it means something else."""
    if coefficient not in refitted.layout.names:
        raise MamissError(
            f"On the rows that this strategy can use, there is no coefficient {coefficient!r}."
        )

    new_references = refitted.coding.references()
    for factor, level in original.coding.references().items():
        if f"{factor}[" in coefficient and new_references.get(factor) != level:
            raise MamissError(
                f"The rows that this strategy can use give {factor} another reference level than "
                f"{level!r}, so {coefficient!r} would be another contrast."
            )
    return refitted.layout.names.index(coefficient)


def warnings_of(setup: Setup, inference: Inference, identification: Identification) -> list[str]:
    """Return the warnings that a repeated fit would have given, had the user made it."""
    pool = CandidatePool(setup.plan.space, inference.estimates)
    first_stage = first_stage_figures(setup, inference)
    return [
        *fit_warnings(setup, inference, pool, identification),
        *weak_instrument_warnings(first_stage, inference),
    ]


def _refit(original: Setup, se: str, coefficient: str, alpha: float, name: str) -> UnderStrategy:
    """Return the effect under the strategy of this name, or the reason why there is none."""
    call = original.call
    auxiliary = auxiliary_of(call)
    options: dict[str, Missing] = {
        "balance": Balance(auxiliary=auxiliary),
        "impute": Impute(auxiliary=auxiliary),
        "ipw": IPW(),
    }
    try:
        setup = setup_under(call, options.get(name, name))
        position_in_refit(coefficient, original.dataset, setup.dataset)
        setup, estimates = run(setup)
        for cut in call.cuts:
            setup, estimates = top_set(setup, CandidatePool(setup.plan.space, estimates), *cut)
        inference = inference_of(setup.plan, estimates, setup.covariance, se)
        return _outcome_of(name, setup, inference, coefficient, alpha)
    except MamissError as error:
        return UnderStrategy(_ASSUMPTIONS[name], refusal=str(error))


def _outcome_of(
    name: str, setup: Setup, inference: Inference, coefficient: str, alpha: float
) -> UnderStrategy:
    position = setup.dataset.layout.names.index(coefficient)
    identification = Identification(setup, inference)
    warnings = warnings_of(setup, inference, identification)
    if not inference.has_errors:
        warnings.append(inference.why_no_errors)

    effect = effect_in(inference, position, alpha)
    is_unestimated = inference.excluded[position] and not effect.has_interval
    if identification.lacks_estimate[position] or is_unestimated:
        effect = Effect()
    if setup.plan.strategy.imputes and effect.has_interval:
        tested = source_of_errors(inference)
        limit_error = monte_carlo_error_of_limit(effect, tested.params_by_sample[:, position])
        warnings += seed_warnings(effect, limit_error)
    return UnderStrategy(
        assumption=_assumption_of(name, setup),
        effect=effect,
        nobs=int(inference.estimates[0].rows_used.sum()),
        warnings=tuple(warnings),
    )


def _assumption_of(name: str, setup: Setup) -> str:
    """Return what a strategy assumes, with whatever its options and the model make of that."""
    strategy = setup.plan.strategy
    lacks_responses = not setup.dataset.design.has_response.all()
    if isinstance(strategy, Imputing) and lacks_responses and not strategy.fills_response:
        return f"{_ASSUMPTIONS[name]} Rows without a response are not imputed, but left out."
    if name in ("available", "drop") and setup.plan.model.capabilities.group_likelihood:
        return f"{_ASSUMPTIONS[name]} {_DROPOUT_IN_MIXED_MODEL}"

    if isinstance(strategy, InverseProbability):
        if strategy.known_probabilities is not None:
            return "Each row is complete with the probability that you gave."
        if strategy.options.formula is not None:
            return f"Whether a row is complete depends only on {strategy.options.formula}."
        if not strategy.names and not strategy.absorbs:
            return "Rows are complete by pure chance, since every variable has gaps."

    if isinstance(strategy, Imputing) and strategy.shifts:
        return "The missing values differ from what the imputer predicts by the shifts you gave."
    return _ASSUMPTIONS[name]
