"""What one chain of the default imputer's Gibbs sampler holds, and how it is set up.

The sampler has a model ``f`` of the response, and a model ``p`` of each incomplete covariate given
the others. All of them take their predictors from one standardised matrix ``Z``, whose columns are,
in this order:

1. a constant, and the *features*: the formula's terms, any other variables, and a *bend* in each
   number, which is a nonlinear function that the imputer adds of its own accord;
2. the *given columns*: the user's offset, the log of the variance weights, and dummies for strata;
3. any columns that a subclass adds for groups of rows;
4. the *lack-of-fit columns*, which are broken lines in the numbers, and which only ``f`` has.

The bends and broken lines are called *soft*, because a ridge penalty shrinks them. Ridges are
measured in rows, as `priors` explains. A *gap* is a missing value, and ``j`` is the position of a
variable. `Sampler` adds the sweeps to this class.
"""

from __future__ import annotations

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....checks import counted, listing
from ....design.matrix import Design, varying_row_predictors
from ....exceptions import MamissError
from ....fitting.rows import trials_of
from ....formula.grammar.terms import term_name
from ..domains import heap
from ..exact.relations import Getter, PassiveCells, deduce, open_roots
from ..features import Feature, Features, centres_and_scales, columns_of, independent_columns
from ..priors import bend_ridge, shortage
from ..survey import sampling_weight_predictor
from ..variables import Variables
from .continuous import Continuous
from .discrete import Discrete
from .response import ResponseFiller
from .shapes import ContinuedHumps, lack_of_fit_columns

# How often a row's gaps are filled anew, in search of a start that the formula accepts. It is a
# round figure: a row that accepts one try in twenty fails them all about once in 30,000 times.
STARTING_TRIES = 200

# With fewer than about three rows for each column, complete or not, the ridge on every slope grows
# by up to this share of the rows. Both are round figures.
_WIDE_ROWS_PER_COLUMN = 3
_WIDE_RIDGE_SHARE = 0.02
# A continuous covariate's slopes always have this ridge, so that its regression is never singular.
_MIN_RIDGE = 1e-6
# The broken lines in a variable are shrunk by half if it lacks one value in this many. They are
# zero in its gaps, so they describe it less well as those grow. It is a round figure.
_ROWS_PER_GAP_TO_HALVE = 10
# A covariate needs this many distinct values to be modelled as continuous.
_MIN_CONTINUOUS_VALUES = 3


class State:
    """The values, columns and models of one chain.

    Rows without a response take no part in ``f``. Their responses are drawn only when a completed
    data set is wanted, which gives the same distribution and lets the chain move faster.

    Parameters
    ----------
    variables : Variables
        What is known about the variables and the formula.
    values : ndarray of shape (n_rows, n_variables)
        The variables, with NaN in their gaps. They may be a resample of the original rows.
    design : Design
        The offset, weights and groups of those rows.
    rng : numpy.random.Generator
        The source of every draw.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_variables)
        The variables, with the current draws in the covariates' gaps. If the sampling weights are a
        predictor, they are one more column.

    Notes
    -----
    The samplers that extend this class also use these private attributes.

    _missing : ndarray of bool of the shape of `values`
        The gaps, but for those that follow exactly from the observed values in their row.
    _described : list of int
        The variables that have features: all but the response's own, and exact functions of those.
    _gaps : dict of int to ndarray of int
        For each of those variables that is drawn, the rows in which it is.
    _roots : dict of int to Roots
        For a variable whose stored curve is observed in some of its gaps, the values that fit it.
    _passive : PassiveCells
        The gaps that are not drawn, but computed as exact functions of other values.
    _Z, _gram : ndarray of shape (n_rows, n_columns) and (n_columns, n_columns)
        The matrix ``Z``, stored by column, and ``Z.T @ Z``.
    _centre, _scale : ndarray
        The centres and scales by which the features and the given columns were standardised.
    _y, _trials, _offset : ndarray of shape (n_rows,)
        The response, its numbers of binomial trials or None, and the sum of all offsets.
    _answered : ndarray of bool of shape (n_rows,)
        The rows that have a response.
    _response_model, _response_columns : ResponseModel, and ndarray of int
        The model ``f``, and its columns of ``Z``.
    _params : ndarray of shape (n_columns,) or (n_columns, n_linear_predictors)
        The last draw of the coefficients of ``f``, with zero for the columns that it lacks.
    _models : dict of int to tuple
        For each variable that is drawn, its model's columns of ``Z``, and that model ``p``.
    _sweeps : int
        The number of sweeps so far.
    """

    def __init__(
        self, variables: Variables, values: Floats, design: Design, rng: np.random.Generator
    ) -> None:
        self._variables = variables
        self._model = variables.model
        self._rng = rng
        self._structure = design.structure
        self._given_offset = design.given_offset
        self._given_weights = design.given_weights

        self.values = deduce(values, variables.relations, variables.domains)
        self._roots = open_roots(self.values, variables.relations, variables.domains)
        self._missing = np.isnan(self.values)
        self._passive = PassiveCells(
            variables.relations, self.values, variables.domains, variables.exclusions
        )

        response_variables: set[int] = set()
        for j in variables.response_only:
            response_variables |= self._passive.affected_by(j)
        self._described = [j for j in range(values.shape[1]) if j not in response_variables]
        self._features = Features(variables, self._described)
        self._add_sampling_weights(design)

        self._gaps: dict[int, Ints] = {}
        for j in self._described:
            rows = np.flatnonzero(self._passive.free[:, j])
            if len(rows):
                self._gaps[j] = rows

        self._fill_starting_values()
        self._set_up_matrix()
        self._set_up_response()
        self._extend_matrix()
        self._set_up_models()

    @property
    def has_chain(self) -> bool:
        """Whether a draw depends on the last. With gaps in the response alone, it does not."""
        return bool(self._gaps)

    def _getter(self, rows: Ints | slice, changed: dict[int, Floats]) -> Getter:
        """Return a function that gives a variable's values in these rows, as a column.

        For a variable in `changed`, it gives the trial values from there instead.
        """
        return lambda j: changed[j] if j in changed else self.values[rows, j, None]

    def _add_sampling_weights(self, design: Design) -> None:
        """Make the log sampling weights one more variable, if the models should have them."""
        log_weights = sampling_weight_predictor(design)
        if log_weights is None:
            return
        position = self.values.shape[1]
        self.values = np.asfortranarray(np.column_stack([self.values, log_weights]))
        self._missing = np.isnan(self.values)
        incomplete = set(np.flatnonzero(self._missing.any(axis=0)).tolist())
        self._features.add_moderator(position, log_weights, incomplete)

    # Starting values

    def _fill_starting_values(self) -> None:
        """Fill the covariates' gaps with random observed values that the formula accepts.

        A row is tried again while the formula is undefined in it, or it contradicts an exact
        function among the variables. If the tries run out, only the first of these is an error.
        """
        donors = {j: self.values[~self._missing[:, j], j] for j in self._gaps}
        rows = np.flatnonzero(self._missing[:, self._described].any(axis=1))
        undefined_rows = rows[:0]
        for _ in range(STARTING_TRIES):
            if not len(rows):
                break
            is_consistent = self._try_donors(donors, rows)
            is_undefined = self._is_formula_undefined(rows)
            undefined_rows = rows[is_undefined]
            rows = rows[is_undefined | ~is_consistent]

        if len(undefined_rows):
            raise self._no_start_error(undefined_rows)

    def _try_donors(self, donors: dict[int, Floats], rows: Ints) -> Mask:
        """Fill these rows' gaps at random, and return which rows keep the exact functions."""
        changed = {}
        for j, observed in donors.items():
            donated = self._donated(j, observed, rows)
            is_drawn = self._passive.free[rows, j]
            changed[j] = np.where(is_drawn, donated, self.values[rows, j])[:, None]

        is_consistent = self._passive.propagate(changed, self.values, rows)[:, 0]
        for j, new_values in changed.items():
            self.values[rows, j] = new_values[:, 0]
        return is_consistent

    def _donated(self, j: int, donors: Floats, rows: Ints) -> Floats:
        """Return a starting value of variable `j` for each of these rows, from among `donors`."""
        return self._rng.choice(donors, len(rows))

    def _is_formula_undefined(self, rows: Ints) -> Mask:
        """Return in which of these rows a feature, an offset or the response has no valid value."""
        get = self._getter(rows, {})
        lacks_feature = np.any(np.isnan(self._features.matrix(self.values[rows])), axis=1)
        lacks_offset = np.isnan(self._features.offset(get))[:, 0]
        _outcome, has_impossible_response = self._variables.responses(get)
        return lacks_feature | lacks_offset | has_impossible_response[:, 0]

    def _no_start_error(self, rows: Ints) -> MamissError:
        """Return the error for rows in which no starting values made the formula defined."""
        incomplete = np.flatnonzero(self._missing[rows].any(axis=0))
        names = listing(self._variables.names[j] for j in incomplete)

        matrix = self._features.matrix(self.values[rows])
        terms = self._variables.coding.formula.terms
        undefined_terms = []
        for feature in self._features.parts:
            if feature.term is not None and np.isnan(matrix[:, feature.columns]).any():
                undefined_terms.append(term_name(terms[feature.term]))
        culprit = listing(undefined_terms) if undefined_terms else "the response or an offset"

        return MamissError(
            f"The imputer starts each gap at an observed value, but in {counted(len(rows), 'row')} "
            f"all the values of {names} that it tried left {culprit} undefined. Add that "
            "expression to the data as a column, so that it is imputed itself."
        )

    # The matrix Z and the response

    def _set_up_matrix(self) -> None:
        """Build ``Z`` from the features and the given columns, at the starting values."""
        given_columns = varying_row_predictors(self._given_offset, self._given_weights)
        given_columns += self._structure.stratum_dummies().values()
        matrix = np.asfortranarray(
            np.column_stack([self._features.matrix(self.values), *given_columns])
        )

        self._centre, self._scale = centres_and_scales(matrix)
        self._Z = (matrix - self._centre) / self._scale
        self._given_columns = np.arange(self._features.width, matrix.shape[1])
        # When they predict a gap, the columns are kept within these least and greatest values.
        self._column_ranges = np.array([self._Z.min(axis=0), self._Z.max(axis=0)])

    def _set_up_response(self) -> None:
        get = self._getter(slice(None), {})
        self._offset = self._given_offset + self._features.offset(get)[:, 0]

        # The getter gives columns, so the outcome's arrays have a second axis to drop.
        outcome, _is_impossible = self._variables.responses(get)
        self._outcome = outcome.take(np.s_[:, 0])
        self._y = self._outcome.values
        self._trials = trials_of(self._outcome)
        self._answered = self._outcome.observed
        self._responder = ResponseFiller(self._variables, self.values, self._outcome)

    def _extend_matrix(self) -> None:
        """Append any columns for groups and the lack-of-fit columns, and form the Gram matrix."""
        new_columns = list(self._further_columns(self._Z))

        # This maps each lack-of-fit column to the share of gaps in its variable.
        self._lack_of_fit_gap_shares: dict[int, float] = {}
        for j, broken_lines in self._broken_lines().items():
            gap_share = self._missing[:, j].mean()
            for column in broken_lines.T:
                position = self._Z.shape[1] + len(new_columns)
                self._lack_of_fit_gap_shares[position] = gap_share
                new_columns.append(column)

        if new_columns:
            self._Z = np.asfortranarray(np.column_stack([self._Z, *new_columns]))
            unlimited = np.outer([-np.inf, np.inf], np.ones(len(new_columns)))
            self._column_ranges = np.hstack([self._column_ranges, unlimited])
        self._gram = self._Z.T @ self._Z

        self._is_soft = self._features.soft(np.arange(self._Z.shape[1]))
        self._is_soft[list(self._lack_of_fit_gap_shares)] = True

    def _broken_lines(self) -> dict[int, Floats]:
        """Return the lack-of-fit columns of each number that predicts another variable's gaps."""
        columns_by_variable = {}
        for j, scale in enumerate(self._variables.scales):
            predicts_gaps = j in self._described and any(k != j for k in self._gaps)
            if not predicts_gaps or self._variables.domains[j].unordered:
                continue
            features = [feature for feature in self._features.parts if feature.sources == {j}]
            existing_columns = self._Z[:, columns_of(features)[1:]]
            column = np.where(self._missing[:, j], np.nan, scale(self.values[:, j]))
            columns_by_variable[j] = lack_of_fit_columns(column, existing_columns)
        return columns_by_variable

    def _further_columns(self, Z: Floats) -> list[Floats]:
        """Return the columns to append to `Z` for groups of rows. Independent rows have none."""
        return []

    # The models

    def _set_up_models(self) -> None:
        """Choose the columns, priors and form of ``f``, and of each covariate's model."""
        if not self._answered.any():
            raise MamissError(
                f"The response {self._variables.response.factor.label!r} is missing in every row, "
                "so there is nothing to impute it from. Check that it was read correctly."
            )
        has_gap = self._missing[:, self._described].any(axis=1)
        self._is_complete = self._answered & ~has_gap

        # A covariate cannot be predicted from itself, or from an exact function of itself.
        predictors = {
            j: self._features.predictors(self._passive.affected_by(j)) for j in self._gaps
        }
        self._response_features = self._choose_response_features(predictors)
        self._response_columns = self._choose_response_columns()

        # With few complete rows the likelihood is flat or unbounded, and needs a real prior. A
        # *firm* column is one that is not soft. A `shortage` runs from zero (ample rows) to one.
        n_rows = len(self._y)
        n_firm_columns = int((~self._soft(self._response_columns)).sum())
        n_complete = self._is_complete.sum()
        self._complete_row_shortage = shortage(n_complete, _rows_needed_for(n_firm_columns))
        row_shortage = shortage(n_rows, _WIDE_ROWS_PER_COLUMN * n_firm_columns)
        ridge = self._complete_row_shortage * (1 + _WIDE_RIDGE_SHARE * n_rows * row_shortage)

        self._set_up_response_model(ridge)
        self._set_up_covariate_models(predictors, ridge)
        self._sweeps = 0

    def _choose_response_features(self, predictors: dict[int, Ints]) -> list[Feature]:
        """Return the features of ``f``, given the columns that predict each covariate's gaps.

        They are the formula's terms, the auxiliary variables, and whatever else predicts a gap. If
        a bend in z predicted x but could not predict y, then whatever y owes to that bend would
        pass into the slope of x. The exception is an incomplete variable itself, which enters only
        as the formula has it.
        """
        gap_predictors: set[int] = set()
        for columns in predictors.values():
            gap_predictors.update(columns.tolist())
        auxiliary = set(self._variables.auxiliary)

        features = []
        for feature in self._features.parts:
            is_required = (
                feature.term is not None
                or feature.sources <= auxiliary
                or feature.always_predicts_response
            )
            is_incomplete_variable = feature.basic and self._missing[:, list(feature.sources)].any()
            predicts_gaps = feature.columns[0] in gap_predictors
            if is_required or (predicts_gaps and not is_incomplete_variable):
                features.append(feature)
        return features

    def _choose_response_columns(self) -> Ints:
        """Return the columns of ``f``, without any that are collinear in the rows that it fits."""
        columns = columns_of(self._response_features)
        if self._gaps:
            # The given columns predict the gaps, so they must be able to predict the response too.
            columns = np.r_[columns, self._given_columns]
        columns = self._group_columns(None, columns)
        columns = np.r_[columns, list(self._lack_of_fit_gap_shares)].astype(int)

        gram = self._Z[self._answered].T @ self._Z[self._answered]
        return independent_columns(gram, columns)

    def _set_up_response_model(self, ridge: float) -> None:
        rows = np.flatnonzero(self._answered)
        bend_ridges = self._bend_ridges(
            self._response_columns, n_rows=len(rows), n_observed=len(rows)
        )
        self._response_model = self._model.response_model(
            self._outcome.take(rows),
            self._structure.take(rows).model_rows,
            self._offset[rows],
            ridge,
            bend_ridges,
        )
        self._params = np.zeros((len(self._gram), *self._response_model.params.shape[1:]))

    def _set_up_covariate_models(self, predictors: dict[int, Ints], ridge: float) -> None:
        self._models: dict[int, tuple[Ints, Continuous | Discrete]] = {}
        self._continued_humps: dict[int, ContinuedHumps] = {}
        observed_values = np.where(self._missing, np.nan, self.values)

        for j, feature_columns in predictors.items():
            columns = self._model_columns(j, np.r_[feature_columns, self._given_columns])
            self._continued_humps[j] = ContinuedHumps.for_covariate(
                features=self._features,
                values=observed_values,
                is_observed=~self._missing[:, j],
                Z=self._Z,
                columns=columns,
            )
            self._models[j] = columns, self._covariate_model(j, columns, ridge)

    def _covariate_model(self, j: int, columns: Ints, ridge: float) -> Continuous | Discrete:
        """Return the model of variable `j`, which is discrete if it has few values or many ties."""
        rows, Z = self._model_rows(j, columns)
        column = self.values[rows, j]
        is_observed = ~self._missing[rows, j]
        n_observed = is_observed.sum()
        domain = self._variables.domains[j]
        scale = self._variables.scales[j]
        bend_ridges = self._bend_ridges(columns, len(Z), n_observed)

        observed = column[is_observed]
        if (
            domain.support is not None
            or len(np.unique(observed)) < _MIN_CONTINUOUS_VALUES
            or heap(observed) is not None
        ):
            return Discrete(column, is_observed, Z, domain, scale, bend_ridges)

        n_firm_columns = (bend_ridges == 0).sum()
        observed_row_shortage = shortage(n_observed, _rows_needed_for(n_firm_columns))
        ridge = max(ridge, observed_row_shortage, _MIN_RIDGE)
        return Continuous(column, is_observed, Z, domain, scale, ridge, bend_ridges)

    def _group_columns(self, j: int | None, columns: Ints) -> Ints:
        """Return `columns`, followed by those of `_further_columns` that a model should have.

        The model is that of variable `j`, or of the response if `j` is None.
        """
        return columns

    def _model_columns(self, j: int, columns: Ints) -> Ints:
        """Return these columns and any for groups, less those collinear in variable `j`'s model."""
        return independent_columns(self._gram, self._group_columns(j, columns))

    def _model_rows(self, j: int, columns: Ints) -> tuple[Ints | slice, Floats]:
        """Return the rows on which variable `j`'s model is fitted, and their predictors."""
        Z = self._Z[:, columns]
        self._continued_humps[j].write_into(Z)
        return slice(None), Z

    def _soft(self, columns: Ints) -> Mask:
        """Return which of these columns are the imputer's own guesses at a shape."""
        return self._is_soft[columns]

    def _bend_ridges(self, columns: Ints, n_rows: int, n_observed: int) -> Floats:
        """Return the ridge of each of a model's columns, which is zero unless it is soft.

        The model is fitted on `n_rows`, and its target is observed in `n_observed` of them.
        """
        gap_shares = np.array(
            [self._lack_of_fit_gap_shares.get(column, np.nan) for column in columns.tolist()]
        )
        is_lack_of_fit = ~np.isnan(gap_shares)

        # The bends have first claim on the data, so their ridge does not count the broken lines.
        n_other_columns = int((~is_lack_of_fit).sum())
        ridge_of_bends = bend_ridge(n_rows, n_observed, n_other_columns)
        other_ridges = np.where(self._soft(columns), ridge_of_bends, 0.0)

        ridges_for_gaps = n_rows * (_ROWS_PER_GAP_TO_HALVE * gap_shares) ** 2
        lack_of_fit_ridges = bend_ridge(n_rows, n_observed, len(columns)) + ridges_for_gaps
        return np.where(is_lack_of_fit, lack_of_fit_ridges, other_ridges)

    # Reading the response's model

    @property
    def _has_several_predictors(self) -> bool:
        """Whether a row has several linear predictors, which then lie along one more axis."""
        return self._params.ndim > 1

    def _per_predictor(self, values: Floats) -> Floats:
        """Return `values` in a shape that broadcasts over a row's linear predictors."""
        return values[..., None] if self._has_several_predictors else values

    def _linear_predictors(self, rows: Ints | slice) -> Floats:
        """Return the response's linear predictors in these rows, with the offset."""
        return self._Z[rows] @ self._params + self._per_predictor(self._offset[rows])

    def _var_weights(self, rows: Ints | slice, trials: Floats | None) -> Floats:
        """Return these rows' variance weights in ``f`` as a column, times any binomial `trials`."""
        var_weights = self._given_weights[rows, None]
        if trials is not None:
            return var_weights * trials
        if self._response_model.binary:
            # The weights of a response of zeros and ones cannot be numbers of trials.
            return np.ones_like(var_weights)
        return var_weights


def _rows_needed_for(n_columns: int) -> int:
    """Return the rows below which a regression needs a real prior. It is a rule of thumb."""
    return 2 * n_columns + 10
