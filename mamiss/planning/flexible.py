"""Plan a fit with ``candidates="flexible"``, and refuse what such a fit cannot do.

Flexible candidates are ridge fits with curves, interactions and indicators of gaps, made for
prediction. Long data add boosted trees. All fill missing covariates themselves, and are weighted by
their held-out deviance. So there is little to plan, except what becomes of the rows without a
response.

`check_levels` and `check_flexible` run while the data are read. `flexible_setup` runs at ``fit``,
in the place of `resolve.make_setup`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..candidates import rule_of
from ..candidates.space import build_space
from ..design.dataset import Dataset
from ..exceptions import MamissError
from ..flexible.strategy import Filled, as_filled
from ..formula.code.factors import Factor
from ..formula.grammar.terms import Atom
from ..intake.variables import Table
from ..missing.balancing.options import Balance
from ..missing.imputation.options import Impute
from ..missing.ipw import IPW, bind_ipw
from ..missing.sample import Strategy
from ..missing.summary import DataSummary
from ..missing.unweighted import NO_GAPS
from ..pipeline import Plan
from ..spec.capabilities import Option
from ..weighting import criterion_of
from .auto.gaps import default_ipw, is_small_table
from .auto.table import Decision
from .combinations import check_options
from .covariance import read_covariance
from .request import Call, Choices, FitOptions, Missing, is_auto
from .resolve import Setup

# This round figure bounds the time and memory of the fits, which have several features a column.
_MAX_COLUMNS = 1000
# A level with a single row cannot help to predict that row when it is held out, yet costs a column.
# So many such levels, a round figure, suggest that the variable is an identifier.
_MAX_SINGLETON_LEVELS = 200


def flexible_setup(dataset: Dataset, choices: Choices, request: FitOptions) -> Setup:
    """Plan a fit of flexible candidates, or refuse it."""
    _check_fit_options(request)
    # Nothing is drawn at random, so a repeat of the fit needs no seed.
    call = Call(dataset, choices, replace(request, rng=None))

    gaps = _choose_strategy(dataset, choices)
    strategy = gaps.choice

    is_fitted = strategy.reached_rows(dataset.design)
    dataset = dataset.with_levels_of(is_fitted)
    dataset.response.check(dataset.design.outcome.take(is_fitted), "in the fitted rows")

    coding = dataset.coding
    plan = Plan(
        model=dataset.model,
        space=build_space(coding.formula, coding.term_of, coding.requires, choices.always),
        strategy=strategy,
        rule=rule_of(choices.candidates),
        criterion=replace(criterion_of("cv"), label="leave-one-out"),
        select=request.select,
        seed=(0,),
    )
    return Setup(
        call=call,
        plan=plan,
        dataset=dataset,
        covariance=read_covariance(
            cov_type=None, cov_kwds=None, dataset=dataset, strategy=strategy
        ),
        reasons={"missing": gaps.reason} if gaps.reason else {},
        notes=(),
        rng=None,
        progress=request.progress,
    )


def _choose_strategy(dataset: Dataset, choices: Choices) -> Decision[Strategy]:
    """Return the strategy that fills the covariates, and drops or weights for missing responses."""
    # The candidates fill the covariates, so only missing responses count as gaps in this summary.
    data = DataSummary(dataset, as_filled(dataset.design))

    missing = choices.missing
    reason = ""
    if is_auto(missing) and data.has_gaps and not is_small_table(data):
        missing = default_ipw(data, apply_to="rows")
        reason = "some responses are missing"

    has_covariate_gaps = dataset.design.term_gaps.any()
    drops_incomplete_rows = missing == "drop"
    response_strategy: Strategy = NO_GAPS
    if drops_incomplete_rows:
        label = "drop"
    elif isinstance(missing, IPW) and data.has_gaps:
        check_options(dataset.model, [Option.IPW])
        response_strategy = bind_ipw(missing, dataset, choices.propensity_columns)
        label = "filled, IPW" if has_covariate_gaps else "IPW on rows"
    else:
        label = "filled" if has_covariate_gaps else "none"

    strategy = Filled(
        name="filled",
        label=label,
        reach="complete" if drops_incomplete_rows else "answered",
        needs_sandwich=response_strategy.needs_sandwich,
        responses=response_strategy,
    )
    return Decision(strategy, reason)


# Refusals


def check_levels(factors: Mapping[Atom, Factor], table: Table) -> None:
    """Refuse a categorical with too many levels, before a matrix of its contrasts is built.

    `factors` are the formula's variables and expressions, and `table` holds the data.
    """
    for factor in factors.values():
        is_bare_variable = factor.expression is None
        if is_bare_variable and table.variables[factor.sources[0]].levels is None:
            continue  # A numeric variable need not be evaluated.
        values = factor.attempt(table)[0]
        if values.levels is None:
            continue

        observed_codes = values.data[values.data >= 0]
        rows_per_level = np.bincount(observed_codes)
        n_levels = np.count_nonzero(rows_per_level)
        n_singletons = np.count_nonzero(rows_per_level == 1)
        if n_singletons > max(_MAX_SINGLETON_LEVELS, rows_per_level.sum() / 2):
            raise _refusal(
                f"{factor.label!r}, in which {n_singletons:,} levels have one row each,",
                f"such a level predicts no other row, and the limit is {_MAX_SINGLETON_LEVELS} or "
                "half of the rows. Leave an identifier out of the formula, or merge the rare "
                "levels",
            )
        if n_levels > _MAX_COLUMNS:
            raise _refusal(
                f"{factor.label!r}, with {n_levels:,} levels,",
                f"the limit is {_MAX_COLUMNS:,} columns. Merge levels; or, to predict for new "
                "groups, pass it as groups=",
            )


def check_flexible(dataset: Dataset, missing: Missing) -> None:
    """Refuse a model, data or strategy for gaps that flexible candidates cannot take."""
    check_options(dataset.model, [Option.FLEXIBLE])
    if dataset.completions:
        raise _refusal(
            "a set of completed frames",
            "the candidates must see the gaps, as new rows will have them. Pass the one frame "
            "that has the gaps",
        )
    if isinstance(missing, Impute | Balance) or missing == "zero":
        strategy_name = missing if isinstance(missing, str) else type(missing).__name__.lower()
        raise _refusal(
            f"missing={strategy_name!r}",
            "the candidates fill gaps themselves, in the way that new rows are filled. Leave "
            "missing= out",
        )
    if isinstance(missing, IPW) and missing.apply_to == "response":
        raise _refusal(
            "IPW(apply_to='response')",
            "a rescaled response has no deviance to judge the candidates by. Use "
            "IPW(apply_to='rows')",
        )
    if dataset.design.structure.fits_levels:
        raise _refusal(
            "an absorbed effect or a random intercept",
            "every term needs a penalty. Write C(g) as a term, whose levels are then shrunk like "
            "random effects; or, to predict for new groups, pass groups=",
        )
    n_columns = len(dataset.coding.names)
    if n_columns > _MAX_COLUMNS:
        raise _refusal(
            f"a formula of {n_columns:,} columns",
            f"the limit is {_MAX_COLUMNS:,}. Merge levels, or choose columns with mamiss.screen",
        )


def _check_fit_options(request: FitOptions) -> None:
    """Refuse a method or a kind of standard error that flexible candidates do not have."""
    method = request.method
    if not isinstance(method, str) or method not in ("auto", "cv", "jackknife"):
        raise _refusal(
            f"method={method!r}" if isinstance(method, str) else "that method",
            "penalised candidates are weighted by their leave-one-out deviance. Leave method out",
        )

    if request.se == "calibrated":
        option = "se='calibrated'"
    elif request.cov_type is not None:
        option = "cov_type"
    elif request.cov_kwds is not None:
        option = "cov_kwds"
    else:
        return
    raise _refusal(
        option,
        "there are no coefficients, and the errors of predictions are always robust. Leave it "
        "out; for clusters, pass groups=",
    )


def _refusal(subject: str, reason_and_remedy: str) -> MamissError:
    return MamissError(f"With candidates='flexible', {subject} is not valid: {reason_and_remedy}.")
