"""The reasons why data cannot be imputed, as far as they can be known before the imputer runs.

Planning asks these questions, so that ``missing="auto"`` can choose another strategy, and an
explicit request can be refused at once. A refusal is returned as a message that has a remedy, and
None means that there is no obstacle. The default imputer is the method ``"smc"``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...checks import listing
from ...design.dataset import Dataset
from ...formula.code.factors import Factor
from ...intake.variables import Table
from .classic.layout import learn_slots
from .compatible.groups.group_level import is_constant_within
from .compatible.state import STARTING_TRIES
from .options import Impute, imputer_name
from .variables import Variables


def is_function(method: Any) -> bool:
    """Return whether the imputer is a function of the user's, and not a scikit-learn object."""
    return callable(method) and not hasattr(method, "fit_transform")


def sees_structure(options: Impute) -> bool:
    """Return whether the imputer can allow for groups, strata and absorbed effects.

    The default imputer does. A user's function is given their codes, and is trusted to use them.
    """
    return options.method == "smc" or is_function(options.method)


def against_imputing(variables: Variables, dataset: Dataset) -> str | None:
    """Return the first reason why the imputer cannot take these data, or None if it can."""
    if dataset.completions or not variables.table.missing.any():
        return None

    refusal = never_observed(variables.table)
    if refusal is None:
        refusal = _refusal_of_dependent_rows(variables.options, dataset)
    if refusal is None:
        refusal = _refusal_of_covariate_in_response(variables)
    if refusal is None:
        refusal = _refusal_of_wide_data(variables)
    return refusal


def never_observed(table: Table) -> str | None:
    """Return the refusal of any variables that have no observed value."""
    names = [table.variables[j].name for j in np.flatnonzero(table.missing.all(axis=0))]
    if not names:
        return None
    return (
        f"No value of {listing(names)} is observed in the usable rows, so it cannot be "
        "imputed. Remove it from the model."
    )


def too_wide(n_columns: int, n_rows: int) -> str:
    """Return the refusal of data that have too many columns for their rows."""
    return (
        f"The data are too wide to impute: {n_columns:,} columns for {n_rows:,} rows. Rank the "
        "columns with mamiss.screen(endog, exog, by='cc'), and fit on the leading ones."
    )


def _refusal_of_dependent_rows(options: Impute, dataset: Dataset) -> str | None:
    """Return the refusal of an imputer that would ignore how the rows are grouped."""
    if sees_structure(options):
        return None
    structure = dataset.design.structure
    if not structure.distinct_groupings and structure.sampling_strata is None:
        return None
    return (
        f"{imputer_name(options)} treats rows as independent, which biases a fit with groups, "
        "strata or effects. Use Impute('smc'), a function of your own, or completed frames."
    )


def _refusal_of_covariate_in_response(variables: Variables) -> str | None:
    """Return the refusal of an incomplete covariate that is also part of a fixed response.

    Imputing it would change the response, which some models, such as Cox's, cannot impute.
    """
    if variables.options.method != "smc" or variables.model.capabilities.imputes_response:
        return None
    response = variables.response.factor
    for j in response.sources:
        is_covariate = j < variables.n_covariates
        if is_covariate and variables.table.missing[:, j].any():
            return (
                f"{variables.names[j]!r} has gaps and is part of the response {response.label}, "
                "which cannot be imputed. Leave those rows out with subset=."
            )
    return None


def _refusal_of_wide_data(variables: Variables) -> str | None:
    """Return the refusal of data that are too wide for an imputer that fits regressions."""
    method = variables.options.method
    if method == "knn" or not isinstance(method, str):
        return None
    n_columns = sum(slot.width for slot in learn_slots(variables))
    n_rows = len(variables.table.values)
    if n_columns >= n_rows:
        return too_wide(n_columns, n_rows)
    return None


def chain_can_start(variables: Variables) -> bool:
    """Return whether the default imputer can set up its Gibbs sampler.

    It cannot model a response that is constant within groups. And it starts each gap at an
    observed value, which a term such as ``np.log(a - b)`` may reject in some rows. Only
    the automatic choice of a strategy asks this: it is no part of `against_imputing`.
    """
    if len(variables.response_only) == 1:
        response = variables.table.values[:, variables.response_only[0]]
        if any(is_constant_within(groups, response) for groups in variables.groupings):
            return False

    # A function of a single variable has accepted all of its observed values already.
    factors = variables.coding.factors.values()
    joint_factors = [factor for factor in factors if len(factor.sources) > 1]
    return all(_accepts_observed_values(factor, variables) for factor in joint_factors)


def _accepts_observed_values(factor: Factor, variables: Variables) -> bool:
    """Return whether some observed values make the factor defined in every row with a gap."""
    values = variables.table.values
    is_missing = variables.table.missing
    donors = {j: np.sort(values[~is_missing[:, j], j]) for j in factor.sources}
    pending_rows = np.flatnonzero(is_missing[:, list(factor.sources)].any(axis=1))

    rng = np.random.default_rng(0)
    for _ in range(STARTING_TRIES):
        if not len(pending_rows):
            break
        trial = {}
        for j in donors:
            # All the rows try the same value, so that their order does not matter.
            donated = rng.choice(donors[j])
            trial[j] = np.where(is_missing[pending_rows, j], donated, values[pending_rows, j])

        trial_factor, table, _shape = variables.trial_table(factor, trial.__getitem__)
        with np.errstate(all="ignore"):
            _values, is_undefined = trial_factor.attempt(table)
        pending_rows = pending_rows[is_undefined]
    return not len(pending_rows)
