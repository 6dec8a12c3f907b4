"""Running a classic imputer on the scales on which the model is closest to linear.

The classic imputers are EM, recursive regressions and nearest neighbours. They know nothing of the
model that is being fitted, so this module prepares their input. It encodes each variable as its
`Slot` says, for example as a logarithm, runs the imputer, and decodes the result.

A *factor* is one expression of the formula, such as ``I(x / pop)``. If a variable is read by just
one factor, and that is a monotone curve in it, the variable is *imputed through* the factor: the
factor's values are imputed, and the variable is then solved for.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....arrays import Floats, Ints
from ....exceptions import MamissError
from ....formula.code.factors import Factor
from ..domains import learn_domain
from ..exact.solving import solve
from ..variables import Variables
from .em import impute_em
from .layout import Slot, append_predictors, learn_slots, make_slot
from .neighbors import impute_neighbors
from .recursive import impute_recursive

# Rows are split by their variance weights into at most this many strata. Each is imputed from its
# own rows alone, so it should have ``10 * n_columns + 20`` complete rows. These are round figures,
# which trade the likeness of the weights in a stratum against the noise of its fit.
_MAX_STRATA = 6
_STRATUM_ROWS_PER_COLUMN = 10
_STRATUM_EXTRA_ROWS = 20

# A factor's shape in a variable is judged in this many rows, at this many of its quantiles. It is
# straight if its slopes agree within this relative tolerance. All three are round figures.
_N_PROBE_ROWS = 20
_N_PROBE_QUANTILES = 9
_SLOPE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class ClassicImputer:
    """An imputer that does not use the model.

    Attributes
    ----------
    variables : Variables
        The variables to impute, and the user's options.
    slots : sequence of Slot
        The form in which each variable is imputed.
    imputed_through : sequence of (Factor, list of int)
        The factors, such as a ratio, that are imputed in place of a variable. Each comes with the
        positions of its incomplete variables that nothing else reads, which are then solved for.
        The factor takes the column of the first of them.
    """

    variables: Variables
    slots: Sequence[Slot]
    imputed_through: Sequence[tuple[Factor, list[int]]]

    @classmethod
    def learn(cls, variables: Variables) -> ClassicImputer:
        """Return the imputer, after deciding the form in which each variable is imputed."""
        slots = learn_slots(variables)
        # Columns that are exact functions of each other get no splines. A spline would rebuild a
        # square from its root, without the response's help.
        for relation in variables.relations:
            for j in relation.members:
                slots[j] = replace(slots[j], is_linear=True)
        return cls(variables, slots, list(_factors_to_impute_through(variables, slots)))

    def impute(
        self,
        values: Floats,
        predictors: Sequence[Floats],
        var_weights: Floats,
        draws: bool,
        rng: np.random.Generator,
    ) -> tuple[Floats, tuple[str, ...]]:
        """Return one completed copy of the values, and any warnings.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_variables)
            The variables on their own scales, with NaN in the gaps.
        predictors : sequence of ndarray of shape (n_rows,)
            Further columns without gaps that help to predict them, such as an offset.
        var_weights : ndarray of shape (n_rows,)
        draws : bool
            Whether this is one of several imputations. For a single one, the regression imputers
            fill in predictions, and the rows are not split by their weights.
        rng : Generator
        """
        encoded, slots = self._encode(values)
        encoded, slots = append_predictors(encoded, slots, predictors)

        strata = _strata_of_weights(encoded, slots, var_weights) if draws else None
        if strata is None:
            filled, notes = self._run_imputer(encoded, slots, draws=draws, rng=rng)
        else:
            filled, notes = self._draw_by_stratum(encoded, slots, strata=strata, rng=rng)

        decoded = np.column_stack(
            [slot.decode(column) for slot, column in zip(slots, filled.T, strict=True)]
        )
        n_variables = values.shape[1]
        completed = np.where(np.isnan(values), decoded[:, :n_variables], values)
        self._solve_for_variables(completed, values=values, decoded=decoded, rng=rng)
        return completed, notes

    def _encode(self, values: Floats) -> tuple[Floats, list[Slot]]:
        """Return the columns that the imputer sees, and their slots.

        A factor that replaces a variable has a gap wherever any of its own variables has one.
        """
        slots = list(self.slots)
        columns = [slot.encode(column) for slot, column in zip(slots, values.T, strict=True)]

        for factor, sources in self.imputed_through:
            all_rows = np.arange(len(values))
            factor_values = _evaluate_factor(self.variables, factor, values, all_rows, {})[:, 0]
            j = sources[0]
            slots[j] = make_slot(factor.label, learn_domain(factor_values))
            columns[j] = slots[j].encode(factor_values)
        return np.column_stack(columns), slots

    def _run_imputer(
        self, values: Floats, slots: list[Slot], draws: bool, rng: np.random.Generator
    ) -> tuple[Floats, tuple[str, ...]]:
        """Run the imputer that the user chose, and return its values and warnings."""
        options = self.variables.options
        if options.method == "em":
            return impute_em(values, slots, rng)
        if options.method == "knn":
            return impute_neighbors(values, slots, options.n_neighbors), ()
        filled = impute_recursive(
            values, slots, rng=rng if draws else None, smooth=options.method == "gam"
        )
        return filled, ()

    def _draw_by_stratum(
        self, values: Floats, slots: list[Slot], strata: list[Ints], rng: np.random.Generator
    ) -> tuple[Floats, tuple[str, ...]]:
        """Impute the rows of each stratum separately, and return each warning once."""
        filled = values.copy()
        notes: list[str] = []
        for rows in strata:
            filled[rows], new_notes = self._run_imputer(values[rows], slots, draws=True, rng=rng)
            notes.extend(new_notes)
        return filled, tuple(dict.fromkeys(notes))

    def _solve_for_variables(
        self, completed: Floats, values: Floats, decoded: Floats, rng: np.random.Generator
    ) -> None:
        """Change `completed` in place, so that each imputed factor takes its value in `decoded`.

        In each row, the first of the factor's variables that is missing in `values` is solved for.
        Any others keep the values that they were imputed with.
        """
        for factor, sources in self.imputed_through:
            factor_values = decoded[:, sources[0]]
            is_missing = np.isnan(values[:, sources])
            is_first_gap = is_missing & (is_missing.cumsum(axis=1) == 1)

            for j, is_solved_for in zip(sources, is_first_gap.T, strict=True):
                rows = np.flatnonzero(is_solved_for)
                function = partial(self._factor_at_trials, factor, completed, rows, j)
                observed_column = self.variables.table.values[:, j]
                domain = self.variables.domains[j]
                completed[rows, j] = solve(
                    function,
                    target=factor_values[rows],
                    column=observed_column,
                    domain=domain,
                    rng=rng,
                )

    def _factor_at_trials(
        self, factor: Factor, values: Floats, rows: Ints, j: int, positions: Ints, trials: Floats
    ) -> Floats:
        """Return a factor's values in ``rows[positions]``, with `trials` in place of variable j."""
        return _evaluate_factor(self.variables, factor, values, rows[positions], {j: trials})


def _strata_of_weights(
    values: Floats, slots: Sequence[Slot], var_weights: Floats
) -> list[Ints] | None:
    """Return the rows of each stratum of similar weights, or None if the rows stay together.

    A precise response says more about a gap than a noisy one does, so rows of like weight are
    imputed together. The strata have about equal numbers of complete rows.
    """
    n_columns = sum(slot.width for slot in slots)
    is_complete = ~np.any(np.isnan(values), axis=1)
    rows_per_stratum = _STRATUM_ROWS_PER_COLUMN * n_columns + _STRATUM_EXTRA_ROWS
    n_strata = min(int(is_complete.sum()) // rows_per_stratum, _MAX_STRATA)
    if n_strata <= 1 or not np.ptp(var_weights) > 0:
        return None

    quantiles = np.quantile(var_weights[is_complete], np.arange(1, n_strata) / n_strata)
    stratum_codes = np.searchsorted(np.unique(quantiles), var_weights)
    strata: list[Ints] = [np.flatnonzero(stratum_codes == k) for k in np.unique(stratum_codes)]

    # Tied weights can leave a stratum with far fewer complete rows than were meant.
    fewest_complete = min(is_complete[rows].sum() for rows in strata)
    if fewest_complete < rows_per_stratum / 2:
        return None
    return strata


def _evaluate_factor(
    variables: Variables, factor: Factor, values: Floats, rows: Ints, trials: dict[int, Floats]
) -> Floats:
    """Return a one-column factor's values in some rows, with NaN where it is undefined.

    `trials` maps a variable's position to values that replace its own, of shape
    (n_rows or 1, n_trials). The result has the shape (n_rows or 1, n_trials), where n_trials is one
    if nothing is replaced.
    """

    def values_of(j: int) -> Floats:
        return trials[j] if j in trials else values[rows, j, None]

    # The table has only the factor's variables, and a row for each pair of a row and a trial.
    table_factor, table, shape = variables.trial_table(factor, values_of)
    factor_values, is_undefined = table_factor.attempt(table)
    has_no_value = is_undefined | ~table_factor.observed(table)
    return np.where(has_no_value, np.nan, factor_values.data[:, 0]).reshape(shape)


def _factors_to_impute_through(
    variables: Variables, slots: Sequence[Slot]
) -> Iterator[tuple[Factor, list[int]]]:
    """Yield each factor that is imputed in place of a variable, with the variables to solve for.

    Those variables are numbers with gaps that no other factor reads, and that are not imputed as
    logarithms already. The factor must have one column, and be a monotone curve in the first.
    """
    table = variables.table
    all_sources = [j for factor in variables.factors for j in factor.sources]
    n_readers = np.bincount(all_sources, minlength=len(slots))

    def can_be_solved_for(j: int) -> bool:
        is_plain_number = slots[j].kind in ("real", "count")
        return bool(n_readers[j] == 1 and is_plain_number and table.missing[:, j].any())

    for factor in variables.factors:
        sources = [j for j in factor.sources if can_be_solved_for(j)]
        if factor.expression is None or not sources:
            continue
        probe_rows = np.flatnonzero(factor.observed(table))[:_N_PROBE_ROWS]
        if not len(probe_rows):
            continue
        has_one_column = factor.evaluate(table.take(probe_rows)).data.shape[1:] == (1,)
        if has_one_column and _is_monotone_curve(variables, factor, j=sources[0], rows=probe_rows):
            yield factor, sources


def _is_monotone_curve(variables: Variables, factor: Factor, j: int, rows: Ints) -> bool:
    """Return whether a factor is strictly monotone in variable j, in each of these rows.

    A factor that is the same straight line in all the rows does not count, since imputing the
    variable itself then serves as well.
    """
    values = variables.table.values
    shares = np.linspace(0, 1, _N_PROBE_QUANTILES)
    grid = np.unique(np.nanquantile(values[:, j], shares, method="nearest"))
    try:
        heights = _evaluate_factor(variables, factor, values, rows, {j: grid[None]})
    except MamissError:
        return False

    slopes = np.diff(heights) / np.diff(grid)
    rises = np.all(slopes > 0, axis=1)
    falls = np.all(slopes < 0, axis=1)
    if not np.all(rises | falls):
        return False
    return not np.allclose(slopes, slopes[0, 0], rtol=_SLOPE_TOLERANCE, atol=0)
