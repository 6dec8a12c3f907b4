"""The plan of a flexible fit, and what such a fit refuses."""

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
from .auto.gaps import is_small_table, response_weighting
from .auto.table import Decision
from .combinations import check_options
from .covariance import read_covariance
from .request import Call, Choices, FitOptions, Missing, is_auto
from .resolve import Setup

_MOST_COLUMNS = 1000
# A level with a single row cannot help to predict that row when it is held out, yet costs a column.
_MOST_LONE_LEVELS = 200


def _refuse(what: str, why: str) -> MamissError:
    return MamissError(f"With candidates='flexible', {what} is not valid: {why}.")


def check_levels(factors: Mapping[Atom, Factor], table: Table) -> None:
    """Refuse a categorical with too many levels, before a matrix of its contrasts is built."""
    for factor in factors.values():
        is_plain = factor.expression is None
        if is_plain and table.variables[factor.sources[0]].levels is None:
            continue
        values = factor.attempt(table)[0]
        if values.levels is None:
            continue
        rows_by_level = np.bincount(values.data[values.data >= 0])
        levels = np.count_nonzero(rows_by_level)
        lone_levels = np.count_nonzero(rows_by_level == 1)
        if lone_levels > max(_MOST_LONE_LEVELS, rows_by_level.sum() / 2):
            raise _refuse(
                f"{factor.label!r}, in which {lone_levels:,} levels have one row each,",
                f"such a level predicts no other row, and the limit is {_MOST_LONE_LEVELS} or half "
                "of the rows. Leave an identifier out of the formula, or merge the rare levels",
            )
        if levels > _MOST_COLUMNS:
            raise _refuse(
                f"{factor.label!r}, with {levels:,} levels,",
                f"the limit is {_MOST_COLUMNS:,} columns. Merge levels; or, to predict for new "
                "groups, pass it as groups=",
            )


def check_flexible(dataset: Dataset, missing: Missing) -> None:
    """Refuse what is known as soon as the data are read."""
    check_options(dataset.model, [Option.FLEXIBLE])
    if dataset.completions:
        raise _refuse(
            "a set of completed frames",
            "the candidates must see the gaps, as new rows will have them. Pass the one frame",
        )
    if isinstance(missing, Impute | Balance) or missing == "zero":
        name = missing if isinstance(missing, str) else type(missing).__name__.lower()
        raise _refuse(
            f"missing={name!r}",
            "the candidates fill gaps themselves, in the way that new rows are filled. Leave "
            "missing= out",
        )
    if isinstance(missing, IPW) and missing.apply_to == "response":
        raise _refuse(
            "IPW(apply_to='response')",
            "a rescaled response has no deviance to judge them by. Use IPW(apply_to='rows')",
        )
    if dataset.design.structure.fits_levels:
        raise _refuse(
            "an absorbed effect or a random intercept",
            "every term needs a penalty. Write C(g) as a term, whose levels are then shrunk like "
            "random effects; or, to predict for new groups, pass groups=",
        )
    if (width := len(dataset.coding.names)) > _MOST_COLUMNS:
        raise _refuse(
            f"a formula of {width:,} columns",
            f"the limit is {_MOST_COLUMNS:,}. Merge levels, or choose columns with mamiss.screen",
        )


def _check_request(request: FitOptions) -> None:
    if not (isinstance(request.method, str) and request.method in ("auto", "cv", "jackknife")):
        raise _refuse(
            "that method",
            "penalised candidates are weighted by their leave-one-out deviance. Leave method out",
        )
    if request.cov_type is not None or request.cov_kwds is not None or request.se == "calibrated":
        raise _refuse(
            "se='calibrated'" if request.se == "calibrated" else "cov_type",
            "there are no coefficients, and the errors of predictions are always robust. Leave it "
            "out; for clusters, pass groups=",
        )


def _strategy(dataset: Dataset, choices: Choices) -> Decision[Strategy]:
    """Return the filling of gaps, with weights for the rows if some responses are missing."""
    missing = choices.missing
    reason = ""
    # The candidates fill the covariates, so only the responses count as gaps here.
    data = DataSummary(dataset, as_filled(dataset.design))
    if is_auto(missing) and data.has_gaps and not is_small_table(data):
        missing = response_weighting(data, apply_to="rows")
        reason = "some responses are missing"

    drops = missing == "drop"
    label = "filled" if dataset.design.term_gaps.any() else "none"
    responses: Strategy = NO_GAPS
    if drops:
        label = "drop"
    elif isinstance(missing, IPW) and data.has_gaps:
        check_options(dataset.model, [Option.IPW])
        responses = bind_ipw(missing, dataset, choices.predictors)
        label = "IPW on rows" if label == "none" else "filled, IPW"
    strategy = Filled(
        name="filled",
        label=label,
        reach="complete" if drops else "answered",
        sandwich=responses.sandwich,
        responses=responses,
    )
    return Decision(strategy, reason)


def flexible_setup(dataset: Dataset, choices: Choices, request: FitOptions) -> Setup:
    """Plan a fit of flexible candidates, or refuse it."""
    _check_request(request)
    call = Call(dataset, choices, replace(request, rng=None))
    gaps = _strategy(dataset, choices)
    strategy = gaps.choice
    reasons = {"missing": gaps.reason} if gaps.reason else {}
    reached = strategy.reached(dataset.design)
    dataset = dataset.with_levels_of(reached)
    dataset.response.check(dataset.design.outcome.take(reached), "in the fitted rows")
    coding = dataset.coding
    space = build_space(coding.formula, coding.term_of, coding.requires, choices.always)
    criterion = replace(criterion_of("cv"), label="leave-one-out")
    rule = rule_of(choices.candidates)
    plan = Plan(dataset.model, space, strategy, rule, criterion, request.select, (0,))
    covariance = read_covariance(None, None, dataset, strategy)
    return Setup(call, plan, dataset, covariance, reasons, (), None, progress=request.progress)
