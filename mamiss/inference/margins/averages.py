"""Prepare a fit for margins, and pool margins over its data sets.

A *margin* is a mean of predictions over the fitted rows, with some variables set to chosen values,
or a difference or a derivative of such a mean. `Margins` knows which variables can be set, and
which rows are averaged in each *data set*, of which a fit has one, or one for each imputation.
`slopes.py` and `curves.py` use it for ``get_margeff`` and ``plot_effect``.

A *variable* is a column of the user's data, and is known by its position `j` in the table. A
*factor* is a part of a term, such as ``np.log(x)`` or ``C(g)``, and an `Atom` is its key. The
*union model* has every term of any candidate, and *calibrated* intervals are that model's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import check_choice, listing
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...exceptions import MamissError
from ...fitting.effects.absorber import Absorber
from ...fitting.parameters import labelled
from ...formula.grammar.terms import Atom
from ...intake.variables import Table, Variable
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ..errors.calibrated import Calibrated
from ..errors.pooling import Estimator, Pooled
from ..identification.identified import Identification
from ..identification.null_space import causes_of
from ..prediction.effects import Effects
from .absorbed import AbsorbedNoise
from .rows import Margin, MarginRows, OffsetVariable, require_defined
from .subsets import read_subset

# Numerical differences and absorbed effects leave rounding errors where a gradient should be zero.
# An entry under this share of the largest is taken for one. It is about the square root of the
# machine's precision.
GRADIENT_ROUNDING = 1e-8

# A function that computes some margins from one data set's rows.
MarginsOfRows = Callable[[MarginRows], Iterable[Margin]]


@dataclass(frozen=True)
class Unestimable:
    """The margins that the data cannot estimate.

    Attributes
    ----------
    mask : ndarray of shape (n_margins,)
        Which margins they are.
    causes : list of str
        The reasons, as clauses for a warning.
    """

    mask: Mask
    causes: list[str]


class Margins:
    """The rows and variables of a fit, ready to be set and averaged.

    Parameters
    ----------
    setup : Setup
        The fit's plan and data.
    inference : Estimator
        Its estimates, and what gives their errors.
    subset : object, optional
        The rows to average over, as the user gave them. The other rows stay, with a share of zero,
        since they may hold a level to compare with.
    identification : Identification, optional
        What the fit cannot estimate. A penalised fit has none, since it estimates everything.

    Attributes
    ----------
    rows : list of MarginRows
        For each data set, the fitted rows in which every term with a coefficient is observed.
    terms : ndarray of int
        The terms that have a coefficient.
    all_variables : tuple of Variable
        All the variables of those rows, by position.
    variable_positions : dict
        The positions, by name, of the variables that the `terms` read.
    settable : dict
        The same, together with the variables of the offsets. These can be set with ``at=``.
    warnings : list of str
        Warnings of rows that were left out of the average.
    derivative : callable or None
        What `FlexibleMargins` uses in place of the derivative at a point, which is too noisy there.
        It takes a variable's position, the categorical factors to hold fixed, and the rows.
    """

    derivative: Callable[[int, Sequence[Atom], Any], Margin] | None = None

    def __init__(
        self,
        setup: Setup,
        inference: Estimator,
        subset: Any = None,
        identification: Identification | None = None,
    ) -> None:
        self.setup = setup
        self.inference = inference
        self.identification = identification
        self.coding = setup.dataset.coding
        formula = self.coding.formula

        completed_tables = [estimate.sample.completed for estimate in inference.estimates]
        chosen = read_subset(setup.dataset, subset, completed_tables)
        self.warnings = list(chosen.warnings)

        self.terms = self._terms()
        self._rebuilt_terms = self.terms
        if identification is not None:
            # A term that was removed as aliased must follow its variables too. Its part of the
            # gradient shows whether a margin can be estimated.
            self._rebuilt_terms = np.union1d(self.terms, identification.null_space.terms)

        self._added_columns, self._offset_variables = _read_offset_options(setup.dataset)
        self.rows = [
            self._rows(estimate, mask)
            for estimate, mask in zip(inference.estimates, chosen.masks, strict=True)
        ]
        self.all_variables = self.rows[0].table.variables

        self._atoms = list(dict.fromkeys(atom for t in self.terms for atom in formula.terms[t]))
        # A constant column of the user's may serve as the intercept, and has no effect.
        constants = {self.coding.factors[atom].sources[0] for atom in formula.constant}
        covariates = sorted(set(self._sources_of(self._atoms)) - constants)
        self.variable_positions = {self.all_variables[j].name: j for j in covariates}

        offsets = self._sources_of(formula.offsets)
        offsets += [variable.position for variable in self._offset_variables]
        self.settable = self.variable_positions | {self.all_variables[j].name: j for j in offsets}

    def _sources_of(self, atoms: Iterable[Atom]) -> list[int]:
        """Return the positions of the variables that these factors read."""
        return [j for atom in atoms for j in self.coding.factors[atom].sources]

    def _terms(self) -> Ints:
        """Return the terms that have a coefficient."""
        return np.unique(self.setup.plan.space.term_of[self.inference.covered_columns])

    def _coefficients(self, estimate: Any) -> Floats:
        """Return an estimate's parameters as the coefficients that multiply the columns."""
        return self.setup.dataset.layout.matrix(estimate.params)

    def _in_parameters(self, gradients: Floats) -> Floats:
        """Turn gradients in the columns' coefficients into gradients in the model's parameters."""
        return self.setup.dataset.layout.gradients(gradients)

    @property
    def response_levels(self) -> tuple[Any, ...]:
        """The levels of the response if each has its own margins, and otherwise nothing."""
        return self.setup.plan.model.response_scale.columns

    def index(self, names: Sequence[str]) -> pd.Index:
        """Return the labels of pooled margins with these names, for each level of the response."""
        if not self.response_levels or not names:
            return labelled(list(names))
        levels = [level for level in self.response_levels for _ in names]
        return labelled(list(names) * len(self.response_levels), levels)

    # The rows of each data set

    def _rows(self, estimate: Estimate, chosen: Mask) -> MarginRows:
        """Return the fitted rows that have every term. Only the `chosen` ones get a share."""
        design = estimate.sample.design
        fitted_rows = np.sort(estimate.fits.problem.rows)
        pattern_has_terms = np.all(design.observed[:, self._rebuilt_terms], axis=1)
        rows = fitted_rows[pattern_has_terms[design.pattern[fitted_rows]]]
        return self._rows_from(estimate, rows, chosen & ~self._in_unseen_cells(design, chosen))

    def _in_unseen_cells(self, design: Design, chosen: Mask) -> Mask:
        """Return which chosen rows were imputed into a cell of which the data say nothing.

        A cell is a combination of levels. Any such rows add a warning.
        """
        assert self.identification is not None
        is_unseen = np.zeros(len(design.X), dtype=bool)
        for relation in self.identification.aliasing.of_imputed_cells:
            in_cell = relation.broken_by(design.X, design.structure.effects) & chosen
            is_unseen |= in_cell
            warning = f"The effects leave out some imputed rows, since {relation.cause}."
            if in_cell.any() and warning not in self.warnings:
                self.warnings.append(warning)
        return is_unseen

    def _rows_from(self, estimate: Any, rows: Ints, chosen: Mask) -> MarginRows:
        """Return these rows of an estimate's design. Only the `chosen` ones get a share."""
        model = self.setup.plan.model
        design = estimate.sample.design.take(rows)
        params = self._coefficients(estimate)

        row_weights = estimate.sample.row_weights[rows]
        # A binomial row stands for its trials; other var_weights only say how precise it is.
        if model.capabilities.weights_are_trials:
            row_weights = row_weights * design.var_weights
        if design.structure.sample_weights is not None:
            row_weights = row_weights * design.structure.sample_weights

        offset = design.offset
        absorbed_X = np.zeros(())
        absorbed_noise = None
        levels = design.structure.effects
        effects = None if levels is None else Effects.from_estimates([estimate])
        if effects is not None:
            offset = offset + levels.spread(effects.values)
            # The effects make each level's weighted residuals sum to zero. Differentiating that
            # gives d effects / d params as minus the fit of X on the levels, with these weights.
            eta = design.X @ params + offset
            prior_weights = row_weights * design.var_weights
            absorber = Absorber(levels, prior_weights * model.link.slope(eta))
            absorbed_X = levels.spread(absorber.solve(design.X.T)).T
            if not model.capabilities.least_squares:
                residuals = design.y - model.link.mean(eta)
                absorbed_noise = AbsorbedNoise(absorber, prior_weights * residuals)

        chosen_weights = np.where(chosen[rows], row_weights, 0.0)
        if not chosen_weights.any():
            raise MamissError(
                "subset has no row that the effects are averaged over: one that was fitted, and "
                "has every term. Check its condition, and diagnostics['rows_left_out']. If its "
                "rows have gaps, use missing='impute'."
            )
        return MarginRows(
            coding=self.coding,
            link=model.link,
            params=params,
            terms=self._rebuilt_terms,
            table=self._table_of(estimate.sample.completed, rows),
            X=design.X,
            shares=chosen_weights / chosen_weights.sum(),
            offset=offset,
            offset_variables=self._offset_variables,
            absorbed_X=absorbed_X,
            absorbed_noise=absorbed_noise,
        )

    def _table_of(self, completed: Table | None, rows: Ints) -> Table:
        """Return the variables in these rows of the design, with any offset and exposure."""
        dataset = self.setup.dataset
        data_rows = dataset.used_rows[rows]
        table = dataset.table.take(data_rows) if completed is None else completed.take(rows)
        if not self._added_columns:
            return table

        added_variables = [Variable(name, "number") for name in self._added_columns]
        added_values = [values[data_rows] for values in self._added_columns.values()]
        return Table(
            (*table.variables, *added_variables),
            np.column_stack([table.values, *added_values]),
            table.index,
        )

    # Pooling over the data sets

    def pool(
        self, margins_of: MarginsOfRows, data_sets: Sequence[MarginRows]
    ) -> tuple[Pooled, Unestimable]:
        """Compute some margins in each data set, and pool them with their errors.

        If the response has levels, all the margins of the first level come first. Those that the
        data cannot estimate are NaN.
        """
        values, gradients = self._evaluate(margins_of, data_sets)
        unestimable = self._find_unestimable(gradients, data_sets[0])

        # Absorbed effects would change with the coefficients. Beside them, the union model's
        # margins are therefore found from the gradients, and not computed again.
        if isinstance(self.inference, Calibrated) and not self.setup.dataset.effects:
            pooled = self._calibrate(self.inference, margins_of, data_sets, values)
        else:
            pooled = _with_noise_of_effects(self.inference.functions(values, gradients), data_sets)
        return pooled.without(unestimable.mask), unestimable

    def _evaluate(
        self, margins_of: MarginsOfRows, data_sets: Iterable[MarginRows]
    ) -> tuple[Floats, Floats]:
        """Return each data set's margins, and their gradients in the model's parameters.

        Returns
        -------
        values : ndarray of shape (n_data_sets, n_margins)
        gradients : ndarray of shape (n_data_sets, n_margins, n_params)
        """
        values_by_set = []
        gradients_by_set = []
        for rows in data_sets:
            margins = list(margins_of(rows))
            values_by_set.append([value for value, _ in margins])
            gradients_by_set.append([gradient for _, gradient in margins])
        values = np.array(values_by_set)
        gradients = self._in_parameters(np.array(gradients_by_set))

        # With several predictors, a margin has a further axis, with a value for each level.
        if values.ndim > 2:
            values = values.swapaxes(1, 2).reshape(len(values), -1)
            gradients = gradients.swapaxes(1, 2).reshape(*values.shape, -1)
        return values, gradients

    def _find_unestimable(self, gradients: Floats, rows: MarginRows) -> Unestimable:
        """Find the margins that would change if another aliased column were left out.

        Their gradient, in some data set, has a part in the null space of the design.
        """
        if self.identification is None or not self.identification.null_space.relations:
            return Unestimable(np.zeros(gradients.shape[1], dtype=bool), [])
        null_space = self.identification.null_space

        column_scales = np.abs(rows.X).max(axis=0)[self.setup.dataset.layout.columns]
        scaled = np.abs(gradients) / np.where(column_scales > 0, column_scales, 1.0)
        is_rounding = scaled < GRADIENT_ROUNDING * scaled.max(axis=2, keepdims=True)
        cleaned_gradients = np.where(is_rounding, 0.0, gradients)

        # This has a row for each margin, and a column for each exact relation among the columns.
        is_changed = np.any(
            [null_space.changed_contrasts(of_set) for of_set in cleaned_gradients], axis=0
        )
        return Unestimable(np.any(is_changed, axis=1), causes_of(null_space.relations, is_changed))

    def _calibrate(
        self,
        inference: Calibrated,
        margins_of: MarginsOfRows,
        data_sets: Sequence[MarginRows],
        values: Floats,
    ) -> Pooled:
        """Return the average's `values`, with the intervals of the union model's own margins."""
        union_data_sets = [
            replace(rows, params=self._coefficients(estimate))
            for rows, estimate in zip(data_sets, inference.union.estimates, strict=True)
        ]
        union_values, union_gradients = self._evaluate(margins_of, union_data_sets)
        union = inference.union.functions(union_values, union_gradients)
        return inference.corrected(values.mean(axis=0), union, union_gradients.mean(axis=0))

    # The variables

    def position_of(self, name: Any, option: str) -> int:
        """Return the position of the variable that the user named in this option."""
        positions = self.settable if option == "at" else self.variable_positions

        # A source may stand for the one variable that is made from it, as span for span.dt.days.
        recipes = self.setup.dataset.recipes
        derived_names = [
            variable
            for variable in positions
            if variable in recipes and name in recipes[variable].sources
        ]
        if len(derived_names) == 1 and name not in positions and option != "at":
            name = derived_names[0]

        check_choice(f"variable in {option},", name, positions)
        return positions[name]

    def weight(self, j: int) -> float:
        """Return the total weight, up to one, of the candidates with a variable in any term."""
        atoms = set(self.factors_reading(j))
        terms = [t for t, term in enumerate(self.coding.formula.terms) if atoms & set(term)]
        totals = [
            estimate.weighting.weights @ estimate.terms[:, terms].any(axis=1)
            for estimate in self.inference.estimates
        ]
        return min(float(np.mean(totals)), 1.0)

    def factors_reading(self, j: int) -> list[Atom]:
        """Return the factors that read a variable, among the terms with a coefficient."""
        return [atom for atom in self._atoms if j in self.coding.factors[atom].sources]

    def categorical_factor(self, j: int) -> Atom | None:
        """Return the factor whose levels are a variable's own values, as in g or C(g), if any."""
        for atom in self.factors_reading(j):
            code = self.coding.factors[atom].expression
            keeps_values = (
                code is None
                or code.is_bare_variable
                or self.all_variables[j].name in code.declared_categorical
            )
            if keeps_values and atom in self.coding.levels:
                return atom
        return None

    def levels(self, j: int) -> dict[str, float] | None:
        """Return how the table stores each level of a variable, or None if it is a number.

        The keys are the labels of the levels that occur, with any reference level first.
        """
        atom = self.categorical_factor(j)
        variable = self.all_variables[j]
        if atom is None and variable.levels is None:
            return None

        table = self.rows[0].table
        values, example_rows = np.unique(table.values[:, j], return_index=True)
        is_observed = ~np.isnan(values)
        values = values[is_observed]
        if atom is None:
            assert variable.levels is not None
            return {str(variable.levels[int(value)]): value for value in values}

        examples = table.take(example_rows[is_observed])
        codes = self.coding.codes(atom, self.coding.factors[atom].evaluate(examples))
        reference_first = np.lexsort((codes, codes != self.coding.reference(atom)))
        labels = self.coding.levels[atom]
        return {str(labels[codes[i]]): values[i] for i in reference_first}

    # The option at=

    def data_sets_at(self, at: Any) -> list[MarginRows]:
        """Return each data set's rows at the values that the user's ``at`` asks for."""
        if at is None or (isinstance(at, str) and at == "overall"):
            return self.rows

        if isinstance(at, Mapping):
            requested = {self.position_of(name, "at"): value for name, value in at.items()}
            values = {j: self._stored_value(j, value) for j, value in requested.items()}
            return [require_defined(rows.at(values), "At the values of at=") for rows in self.rows]

        check_choice("at", at, ("overall", "mean", "median"), ", or a dict such as {'age': 40}")
        numeric_positions = [j for j in self.settable.values() if self.levels(j) is None]
        return [_typical_row(rows, numeric_positions, at) for rows in self.rows]

    def _stored_value(self, j: int, value: Any) -> float:
        """Return the number or level that the user gave for a variable, as the table stores it."""
        variable = self.all_variables[j]
        levels = self.levels(j)
        if levels is None:
            if isinstance(value, Real) and np.isfinite(float(value)):
                return float(value)
            raise MamissError(f"at must give one number for {variable.name!r}, not {value!r}.")

        if str(value) in levels:
            return levels[str(value)]
        # A number inside C() may be spelt otherwise than its label, as 2 for "2.0".
        if variable.levels is None and isinstance(value, Real) and value in levels.values():
            return float(value)
        raise MamissError(
            f"at must give one level of {variable.name!r}, not {value!r}. Its levels are "
            f"{listing(levels)}."
        )


def _with_noise_of_effects(margins: Pooled, data_sets: Sequence[MarginRows]) -> Pooled:
    """Return the margins, with the error of any absorbed effects added to their own."""
    relative_variance = np.mean([rows.relative_variance_from_effects() for rows in data_sets])
    if relative_variance == 0:
        return margins

    def widen(pooled: Pooled) -> Pooled:
        return replace(pooled, se=np.hypot(pooled.se, pooled.value * np.sqrt(relative_variance)))

    return margins.changed(widen)


def _typical_row(rows: MarginRows, numeric_positions: Sequence[int], statistic: str) -> MarginRows:
    """Set the numeric variables to their "mean" or "median", and average the other columns."""
    if statistic == "mean":
        centres = {j: rows.variable_mean(j) for j in numeric_positions}
    else:
        centres = {j: rows.variable_quantile(j, 0.5) for j in numeric_positions}
    centred_rows = require_defined(rows.at(centres), f"At the values of at={statistic!r}")
    return replace(centred_rows, typical=True)


def _read_offset_options(dataset: Dataset) -> tuple[dict[str, Floats], list[OffsetVariable]]:
    """Treat ``offset=`` and ``exposure=`` as variables, so that they can be set and can move.

    Returns
    -------
    added_columns : dict
        The values, by name, of those that the data's table lacks. They follow its own variables.
    offset_variables : list of OffsetVariable
        The positions of all of them in the table so extended.
    """
    names = [variable.name for variable in dataset.table.variables]
    added_columns = {}
    offset_variables = []
    transforms: dict[str, Callable[[Floats], Floats]] = {"offset": np.asarray, "exposure": np.log}
    for option, transform in transforms.items():
        argument = getattr(dataset.options, option)
        values = dataset.source.option_numbers(argument, option)
        if values is None:
            continue

        if isinstance(argument, str):
            name = argument
        elif option in names:  # An array goes by its option's name, unless a variable has that.
            name = f"{option}="
        else:
            name = option

        is_in_table = isinstance(argument, str) and name in names
        if not is_in_table:
            names.append(name)
            added_columns[name] = values
        offset_variables.append(OffsetVariable(names.index(name), transform))
    return added_columns, offset_variables
