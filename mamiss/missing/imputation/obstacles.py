"""What rules out imputing, and can be known before the imputer runs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...checks import listing
from ...design.dataset import Dataset
from ...formula.code.factors import Factor
from ...intake.variables import Table
from .classic.layout import learn_slots
from .compatible.groups.multilevel import is_constant_within
from .compatible.state import STARTING_TRIES
from .options import Impute
from .variables import Variables


def is_function(method: Any) -> bool:
    """Return whether the imputer is a function of the user's, and not a scikit-learn object."""
    return callable(method) and not hasattr(method, "fit_transform")


def sees_structure(options: Impute) -> bool:
    """Return whether the imputer allows for groups. The default does, and a function is left to."""
    return options.method == "smc" or is_function(options.method)


def against_imputing(variables: Variables, dataset: Dataset) -> str | None:
    """Return why the imputer cannot take these data, with a remedy, or None if it can."""
    if dataset.completions or not variables.table.missing.any():
        return None
    return (
        never_observed(variables.table)
        or _ignores_structure(variables.options, dataset)
        or _gaps_in_a_fixed_response(variables)
        or _too_many_columns(variables)
    )


def never_observed(table: Table) -> str | None:
    """Return the refusal of any variables that have no observed value."""
    empty = [table.variables[j].name for j in np.flatnonzero(table.missing.all(axis=0))]
    if not empty:
        return None
    return (
        f"No value of {listing(empty)} is observed in the usable rows, so it cannot be "
        "imputed. Remove it from the model."
    )


def too_wide(columns: int, rows: int) -> str:
    """Return the refusal of data that have too many columns for their rows."""
    return (
        f"The data are too wide to impute: {columns:,} columns for {rows:,} rows. Rank the "
        "columns with mamiss.screen(endog, exog, by='cc'), and fit on the leading ones."
    )


def _ignores_structure(options: Impute, dataset: Dataset) -> str | None:
    structure = dataset.design.structure
    if sees_structure(options) or not (structure.labels or structure.sampling_strata is not None):
        return None
    name = f"Impute({options.method!r})" if isinstance(options.method, str) else "Your imputer"
    return (
        f"{name} treats rows as independent, which biases a fit with groups, strata or "
        "effects. Use Impute('smc'), a function of your own, or completed frames."
    )


def _gaps_in_a_fixed_response(variables: Variables) -> str | None:
    if variables.options.method != "smc" or variables.model.capabilities.imputes_response:
        return None
    response = variables.response.factor
    for j in response.sources:
        if j < variables.covariates and variables.table.missing[:, j].any():
            return (
                f"{variables.names[j]!r} has gaps and is part of {response.label}, "
                "which cannot be imputed. Leave those rows out with subset=."
            )
    return None


def _too_many_columns(variables: Variables) -> str | None:
    method = variables.options.method
    if method == "knn" or not isinstance(method, str):
        return None
    columns = sum(slot.width for slot in learn_slots(variables))
    rows = len(variables.table.values)
    return too_wide(columns, rows) if columns >= rows else None


def chain_can_start(variables: Variables) -> bool:
    """Return whether the default imputer can set up its chains.

    It cannot model a response that is constant within groups. And it starts each gap at an
    observed value, which a term such as ``np.log(a - b)`` may reject in some rows.
    """
    if len(variables.response_only) == 1:
        response = variables.table.values[:, variables.response_only[0]]
        if any(is_constant_within(groups, response) for groups in variables.groupings):
            return False
    # A function of a single variable has accepted all of its observed values already.
    joint = (factor for factor in variables.coding.factors.values() if len(factor.sources) > 1)
    return all(_accepts_observed_values(factor, variables) for factor in joint)


def _accepts_observed_values(factor: Factor, variables: Variables) -> bool:
    """Return whether some observed values make the factor defined in every row with a gap."""
    values, missing = variables.table.values, variables.table.missing
    donors = {j: np.sort(values[~missing[:, j], j]) for j in factor.sources}
    rows = np.flatnonzero(missing[:, list(factor.sources)].any(axis=1))
    rng = np.random.default_rng(0)
    for _ in range(STARTING_TRIES):
        if not len(rows):
            break
        # All the rows try the same values, so that their order does not matter.
        trial = {
            j: np.where(missing[rows, j], rng.choice(donors[j]), values[rows, j]) for j in donors
        }
        trial_factor, table, _shape = variables.trial_table(factor, trial.__getitem__)
        with np.errstate(all="ignore"):
            _values, undefined = trial_factor.attempt(table)
        rows = rows[undefined]
    return not len(rows)
