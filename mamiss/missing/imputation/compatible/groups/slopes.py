"""The imputer's Gibbs sampler for groups that differ in their slopes.

Without random slopes, gaps would be filled as if an effect or a trend were the same in every group.
That shrinks standard errors, and corrects for only part of any dropout. A mixed model names its
random slopes. With plain groups, the sampler finds the slopes that vary most.

This extends the sampler of `multilevel.py`, which has random intercepts. As there, all the models
take their predictors from one matrix of standardised columns, ``self._Z``, and the response's
coefficients are ``self._params``. `j` is the position of a variable, and None stands for the
response. A *feature* is a set of columns that are computed from the same variables.

A random slope is a number for every group, which multiplies a *regressor*: a linear combination of
the columns. That product is one more column of the response's model. Its coefficient, or *scale*,
is the spread of the slopes, and the model's own update draws it. A group's *effects* are its
intercept and then its slopes. A *trait* is a variable that is constant within groups.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .....arrays import Floats, Ints, Mask, compact_codes, take_rows
from .....design.gaps.dropout import has_outcome_related_dropout
from .....design.matrix import Design
from .....fitting.effects.levels import nested
from ...features import Feature, columns_of, independent_columns
from ...variables import Variables
from ..posterior import cholesky_solve, cholesky_with_jitter
from .heterogeneity import varying_directions
from .intercepts import MIN_DF, Grouping
from .joint import EffectsPrior, GroupPosterior
from .multilevel import Multilevel

# These are round figures.
# The most traits, the constant among them, on which the groups' effects are centred. The cost of
# that move grows with the square of their number.
_MAX_TRAITS = 4
# An absorbed effect with more levels is unlikely to be time, and its dummies would fill memory.
_MAX_PERIODS = 200
# In its first sweeps a chain may be so far off that an exact move would always be rejected.
_N_WARM_UP_SWEEPS = 10
# The trends of people who left for a reason are learnt more slowly than anything else, so the chain
# then discards more sweeps, and leaves more of them between data sets.
_DROPOUT_BURN_IN = 50
_DROPOUT_SPACING = 9
# The starting slopes have a ridge, which tames groups whose regressor hardly varies. Once they are
# standardised, they get normal noise whose standard deviation is one over this divisor.
_STARTING_RIDGE = 2
_STARTING_NOISE_DIVISOR = 3


class Regressor(NamedTuple):
    """The variable that a random slope multiplies, and the groups between which the slope differs.

    Attributes
    ----------
    grouping : Grouping
    loadings : ndarray of shape (n_feature_columns,)
        Its coefficients on the features' columns, which come first in the sampler's matrix.
    trend : ndarray of shape (n_rows,)
        What it adds for each row's period, if the model absorbs effects of the periods.
    """

    grouping: Grouping
    loadings: Floats
    trend: Floats

    def evaluate(self, Z: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return its values in some rows of the sampler's matrix."""
        feature_columns = take_rows(Z[:, : len(self.loadings)], rows)
        return feature_columns @ self.loadings + self.trend[rows]

    def within(self, Z: Floats) -> Floats:
        """Return its values in all the rows, less their groups' means."""
        values = self.evaluate(Z)
        return values - self.grouping.means(values)[self.grouping.codes]

    def without(self, columns: Ints) -> Regressor:
        """Return the part of it that does not come from these columns."""
        loadings = self.loadings.copy()
        loadings[columns] = 0.0
        return self._replace(loadings=loadings)


@dataclass
class _RandomSlope:
    """A slope for each group.

    Attributes
    ----------
    regressor : Regressor
        What the slopes multiply.
    column : int
        The column of the sampler's matrix that holds the regressor times the slopes.
    values : ndarray of shape (n_groups,)
        The present slopes, before they are multiplied by their scale.
    """

    regressor: Regressor
    column: int
    values: Floats

    def of_rows(self, rows: Ints | slice) -> Floats:
        """Return the slope of each of some rows, which is that of its group."""
        return self.values[self.regressor.grouping.codes[rows]]


class Sloped(Multilevel):
    """The Gibbs sampler whose model of the response has random slopes as well as intercepts.

    Each slope is standard normal around its regression on the group's intercept and earlier slopes.
    """

    def __init__(
        self, variables: Variables, values: Floats, design: Design, rng: np.random.Generator
    ) -> None:
        super().__init__(variables, values, design, rng)
        if has_outcome_related_dropout(design, variables.model):
            self.burn_in = _DROPOUT_BURN_IN
            self.least_spacing = _DROPOUT_SPACING

    def extras(self) -> list[str]:
        """Return the phrases that follow "imputation models that included" in a summary."""
        phrases = super().extras()
        if self._random_slopes:
            phrases.append("slopes that differ between groups (random slopes) for the response")
        return phrases

    # Setting up, which the base class's constructor calls

    def _further_columns(self, Z: Floats) -> list[Floats]:
        """Return the columns of `Multilevel`, followed by any periods' dummies and the slopes."""
        new_columns = super()._further_columns(Z)
        self._all_rows_as_one_group = Grouping(np.zeros(len(Z), dtype=np.intp))
        self._moderator_columns = _moderator_columns(self._features.parts)

        # The residuals from common slopes show which slopes vary, and where those should start.
        term_features = [feature for feature in self._features.parts if feature.term is not None]
        scores = self._model.response_scores(self._outcome, self._structure.model_rows)
        has_response = self._answered
        residuals = _residuals(Z[has_response][:, columns_of(term_features)], scores[has_response])

        period_dummies = self._period_dummies()
        first_period_column = Z.shape[1] + len(new_columns)
        self._period_columns = first_period_column + np.arange(period_dummies.shape[1])
        new_columns.extend(period_dummies.T)

        if self._model.random_terms:
            regressors = self._named_regressors(term_features)
        else:
            regressors = self._most_varying_regressors(Z, period_dummies, residuals)

        # Starting values are random. A slope that was fitted to them could take the wrong sign, and
        # the group's gaps would then be drawn to suit it, and would hold it there.
        is_complete = has_response & ~self._missing[:, self._described].any(axis=1)
        complete_residuals = residuals[is_complete[has_response], 0]

        self._random_slopes: list[_RandomSlope] = []
        for regressor in regressors:
            grouping = regressor.grouping
            x = regressor.evaluate(Z)
            slopes = self._starting_slopes(grouping, x, complete_residuals, is_complete)

            column = Z.shape[1] + len(new_columns)
            self._random_slopes.append(_RandomSlope(regressor, column, slopes))
            new_columns.append(slopes[grouping.codes] * x)
        return new_columns

    def _starting_slopes(
        self, grouping: Grouping, x: Floats, residuals: Floats, is_used: Mask
    ) -> Floats:
        """Return the `_standardized_slopes`, with some random noise."""
        slopes = _standardized_slopes(grouping, x, residuals, is_used)
        return slopes + self._rng.standard_normal(len(slopes)) / _STARTING_NOISE_DIVISOR

    def _period_dummies(self) -> Floats:
        """Return the centred dummies of any absorbed periods, of shape (n_rows, n_periods).

        A *period* is a level of an absorbed effect that crosses the groups. The dummies let a group
        have its own trend over them. There are none unless some response is missing.
        """
        no_dummies = np.zeros((len(self._y), 0))
        if self._answered.all():
            return no_dummies

        dummies = [no_dummies]
        for labels in self._structure.periods:
            codes = compact_codes(labels)
            n_periods = codes.max() + 1
            if n_periods <= _MAX_PERIODS:
                is_in_period = codes[:, None] == np.arange(n_periods)
                dummies.append(is_in_period - is_in_period.mean(axis=0))
        return np.hstack(dummies)

    def _find_grouping(self, codes: Ints) -> Grouping | None:
        """Return the grouping that has these groups, if it has an intercept for the response."""
        for grouping in self._groupings:
            has_same_groups = nested(grouping.codes, codes) and nested(codes, grouping.codes)
            if has_same_groups:
                return grouping if grouping.has_response_intercept else None
        return None

    def _named_regressors(self, term_features: list[Feature]) -> Iterator[Regressor]:
        """Yield the regressors that have random slopes in the user's mixed model."""
        term_of_column = self._variables.coding.term_of
        feature_of_term = {feature.term: feature for feature in term_features}
        for random_term in self._model.random_terms:
            if random_term.column is None:
                continue  # It is an intercept.
            grouping = self._find_grouping(self._structure.random_groupings[random_term.grouping])
            if grouping is None:
                continue

            # Find the design's column in the sampler's matrix, by its position within its term.
            term = int(term_of_column[random_term.column])
            position_in_term = random_term.column - np.argmax(term_of_column == term)
            loadings = np.zeros(self._features.width)
            loadings[feature_of_term[term].columns[position_in_term]] = 1.0
            yield Regressor(grouping, loadings, trend=np.zeros(len(self._y)))

    def _most_varying_regressors(
        self, Z: Floats, period_dummies: Floats, residuals: Floats
    ) -> Iterator[Regressor]:
        """Yield the combinations of columns and periods whose slopes vary most between groups."""
        assert self._structure.groups is not None
        grouping = self._find_grouping(self._structure.groups)
        if grouping is None:
            return

        columns = self._possible_slope_columns(grouping)
        n_columns = len(columns)
        X = np.hstack([Z[:, columns], period_dummies])[self._answered]
        directions = varying_directions(X, residuals, grouping.codes[self._answered])
        for direction in directions.T:
            loadings = np.zeros(self._features.width)
            loadings[columns] = direction[:n_columns]
            yield Regressor(grouping, loadings, trend=period_dummies @ direction[n_columns:])

    def _possible_slope_columns(self, grouping: Grouping) -> Ints:
        """Return the columns from which the regressors of random slopes may be made.

        They are those of the model's terms, and the imputer's own curves in complete variables,
        which let a group's trend bend. Any that involve a trait are left out, since within a group
        a product with a trait varies just as its other factor does.
        """
        traits = {j for j, column in enumerate(self.values.T) if nested(grouping.codes, column)}
        incomplete_variables = set(np.flatnonzero(np.any(self._missing, axis=0)))

        features = []
        for feature in self._features.parts:
            is_term = feature.term is not None
            is_complete_curve = feature.soft and feature.sources.isdisjoint(incomplete_variables)
            if (is_term or is_complete_curve) and feature.sources.isdisjoint(traits):
                features.append(feature)
        return columns_of(features)[1:]  # without the constant

    def _group_columns(self, j: int | None, columns: Ints) -> Ints:
        """Return the columns of a model. That of the response also gets the periods and slopes."""
        if j is not None:
            return super()._group_columns(j, columns)
        columns = super()._group_columns(j, np.r_[columns, self._period_columns])
        slope_columns = [slope.column for slope in self._random_slopes]
        return np.r_[columns, slope_columns].astype(int)

    # Reading and writing the groups' effects

    def _slopes_of(self, grouping: Grouping) -> list[_RandomSlope]:
        return [slope for slope in self._random_slopes if slope.regressor.grouping is grouping]

    def _group_effects(self, grouping: Grouping) -> Floats:
        """Return each group's intercept and slopes, of shape (n_groups, n_effects)."""
        intercepts = self._Z[grouping.first_rows, grouping.response_intercept_column]
        return np.column_stack([intercepts, *(slope.values for slope in self._slopes_of(grouping))])

    def _set_group_effects(self, grouping: Grouping, effects: Floats) -> None:
        self._Z[:, grouping.response_intercept_column] = effects[grouping.codes, 0]
        for slope, values in zip(self._slopes_of(grouping), effects.T[1:], strict=True):
            slope.values = values
            self._write_slope_column(slope)

    def _write_slope_column(self, slope: _RandomSlope, rows: Ints | slice = slice(None)) -> None:
        """Recompute a slope's column in some rows, after its values or its regressor changed."""
        self._Z[rows, slope.column] = slope.of_rows(rows) * slope.regressor.evaluate(self._Z, rows)

    # Drawing the slopes

    def sweep(self) -> None:
        """Draw the groups' slopes, and then everything else as `Multilevel` does."""
        # Before the first sweep, the model has no coefficients to draw the slopes from.
        if self._sweeps > 0:
            for grouping in self._groupings:
                if self._slopes_of(grouping):
                    self._draw_group_effects(grouping)
        super().sweep()

    def _draw_group_effects(self, grouping: Grouping) -> None:
        """Draw how the effects are correlated, then each group's effects, and then their mean."""
        effects = self._group_effects(grouping)
        prior = EffectsPrior.draw(grouping, effects, self._rng)
        eta_per_effect = self._eta_per_effect(grouping)

        posterior = GroupPosterior(
            grouping=grouping,
            effects=effects,
            eta_per_effect=eta_per_effect,
            row_loglike=self._loglike_by_predictor(),
            log_prior=prior.log_density,
            prior_precision=prior.precision,
        )
        effects = posterior.draw(self._rng, warming_up=self._sweeps < _N_WARM_UP_SWEEPS)
        self._set_group_effects(grouping, effects)

        effects = self._recentre_effects(prior, effects, eta_per_effect)
        self._set_group_effects(grouping, effects)
        grouping.slope_prior = prior.slope_prior(effects)

    def _eta_per_effect(self, grouping: Grouping) -> Floats:
        """Return what a unit of each effect adds to each of a row's linear predictors.

        It is the effect's scale times its regressor, of shape (n_rows, n_predictors, n_effects).
        """
        columns = [grouping.response_intercept_column]
        regressors: list[Floats] = [np.ones(len(self._Z))]
        for slope in self._slopes_of(grouping):
            columns.append(slope.column)
            regressors.append(slope.regressor.evaluate(self._Z))

        scales = np.atleast_2d(self._params[columns].T)  # (n_predictors, n_effects)
        return np.column_stack(regressors)[:, None, :] * scales

    def _loglike_by_predictor(self) -> Callable[[Floats], Floats]:
        """Return each row's log-likelihood, as a function of a rise in its linear predictors.

        The rise has the shape (n_rows, n_predictors), even if a row has only one predictor.
        """
        row_loglike = self._row_loglike_function(self._linear_predictors(slice(None)))
        if self._has_several_predictors:
            return row_loglike
        return lambda rise: row_loglike(rise[:, 0])

    def _recentre_effects(
        self, prior: EffectsPrior, effects: Floats, eta_per_effect: Floats
    ) -> Floats:
        """Return the effects after a move of their mean, and change the coefficients to offset it.

        Each group's effects hold the fixed coefficients in place, and the coefficients hold them,
        so that neither would move far alone. If a trait such as a trial's arm moderates a slope,
        the effects' regression on that trait moves too. So what is drawn here is the regression of
        the effects on the constant and such traits, whose coefficients are called the *centres*.
        """
        traits = self._moderating_traits(prior.grouping)
        centres = np.linalg.lstsq(traits, effects, rcond=None)[0]  # (n_traits, n_effects)

        def effects_around(flat_centres: Floats) -> Floats:
            return effects + traits @ (flat_centres.reshape(centres.shape) - centres)

        def log_prior(flat_centres: Floats) -> Floats:
            return prior.log_density(effects_around(flat_centres)).sum(keepdims=True)

        # Find what a unit of each centre adds to the linear predictors.
        n_rows, n_predictors, _ = eta_per_effect.shape
        eta_per_centre = np.einsum("nr,njq->njrq", traits[prior.grouping.codes], eta_per_effect)
        eta_per_centre = eta_per_centre.reshape(n_rows, n_predictors, centres.size)

        # The fixed coefficients cancel as much of that as least squares can, in the rows that have
        # a response. The likelihood sees only the remainder.
        fixed_columns = self._fixed_effect_columns()
        X = self._Z[:, fixed_columns]
        X_answered = X * self._answered[:, None]
        cholesky = cholesky_with_jitter(X_answered.T @ X)
        params_per_centre = cholesky_solve(
            cholesky, X_answered.T @ eta_per_centre.reshape(n_rows, -1)
        )
        eta_per_centre = eta_per_centre - (X @ params_per_centre).reshape(eta_per_centre.shape)

        # All rows share the centres, which are therefore drawn as the effects of a single group.
        posterior = GroupPosterior(
            grouping=self._all_rows_as_one_group,
            effects=centres.reshape(1, -1),
            eta_per_effect=eta_per_centre,
            row_loglike=self._loglike_by_predictor(),
            log_prior=log_prior,
            prior_precision=np.kron(traits.T @ traits, prior.precision),
        )
        new_centres = posterior.draw(self._rng, warming_up=self._sweeps < _N_WARM_UP_SWEEPS)[0]

        params_per_centre = params_per_centre.reshape(
            len(fixed_columns), n_predictors, centres.size
        )
        params_change = params_per_centre @ (new_centres - centres.ravel())
        self._params[fixed_columns] -= (
            params_change if self._has_several_predictors else params_change[:, 0]
        )
        return effects_around(new_centres)

    def _moderating_traits(self, grouping: Grouping) -> Floats:
        """Return each group's values of the constant, and of a few traits in interactions."""
        columns = np.intersect1d(self._moderator_columns, list(grouping.constant_columns))
        traits = self._Z[np.ix_(grouping.first_rows, columns)]
        independent_traits = independent_columns(traits.T @ traits, np.arange(len(columns)))
        return traits[:, independent_traits[:_MAX_TRAITS]]

    def _fixed_effect_columns(self) -> Ints:
        """Return the response's columns that are periods or features, but not soft curves."""
        is_feature = self._response_columns < self._features.width
        is_period = np.isin(self._response_columns, self._period_columns)
        return self._response_columns[
            (is_feature | is_period) & ~self._soft(self._response_columns)
        ]

    def _renew_group_columns(self, grouping: Grouping) -> None:
        """Renew the columns of `Multilevel`, and then draw the unit of each slope.

        A slope is divided by a draw of its standard deviation around its regression on the earlier
        effects. The model's next update makes up for that in the slope's scale.
        """
        super()._renew_group_columns(grouping)
        slopes = self._slopes_of(grouping)
        if not slopes:
            return

        effects = self._group_effects(grouping)
        for n_earlier_effects, slope in enumerate(slopes, start=1):
            df = grouping.n_groups - n_earlier_effects - 1
            if df < MIN_DF:
                continue
            residuals = _residuals(effects[:, :n_earlier_effects], slope.values)
            sd = np.sqrt(residuals @ residuals / self._rng.chisquare(df))
            slope.values = slope.values / sd
            self._write_slope_column(slope)

    # Drawing a gap at its group's own slopes

    def _predictors_at_trials(
        self, j: int, rows: Ints, trial: Floats
    ) -> tuple[Floats, dict[int, Floats], Mask]:
        """Return what follows if a variable takes some trial values in some rows.

        As in the base class, that is the linear predictors, the values of all the variables that
        change, and the mask of the possible trials. Here the predictors also change through the
        random slopes.
        """
        eta, changed_values, is_possible = super()._predictors_at_trials(j, rows, trial)
        for feature in self._features.features_reading(changed_values):
            columns = feature.columns
            slopes = [
                slope for slope in self._random_slopes if slope.regressor.loadings[columns].any()
            ]
            if not slopes:
                continue

            # The change in the feature's standardised columns is (n_rows, n_trials, n_columns).
            raw_columns = feature.build(self._getter(rows, changed_values))
            trial_columns = (raw_columns - self._centre[columns]) / self._scale[columns]
            change = trial_columns - self._rows_of_Z(rows)[:, None, columns]

            row_params = sum(self._row_coefficients(slope, rows, columns) for slope in slopes)
            eta = eta + np.einsum("gkc,gc...->gk...", change, row_params)
        return eta, changed_values, is_possible

    def _row_coefficients(self, slope: _RandomSlope, rows: Ints, columns: Ints) -> Floats:
        """Return what one random slope adds to the coefficients of some columns, in some rows.

        The shape is (n_rows, n_columns), with one more axis if a row has several linear predictors.
        """
        unscaled = np.outer(slope.of_rows(rows), slope.regressor.loadings[columns])
        return np.multiply.outer(unscaled, self._params[slope.column])

    def _accept(self, j: int, rows: Ints, drawn: Floats) -> None:
        """Store a variable's drawn values, and update the columns that depend on them."""
        super()._accept(j, rows, drawn)
        # The Gram matrix is left as it is, since no covariate's model reads the slopes' columns.
        for slope in self._random_slopes:
            self._write_slope_column(slope, rows)


def _moderator_columns(features: list[Feature]) -> Ints:
    """Return the constant, and the columns of the variables in the model's interactions."""
    interacting_variables: set[int] = set()
    for feature in features:
        if feature.term is not None and len(feature.sources) > 1:
            interacting_variables.update(feature.sources)

    moderators = [
        feature
        for feature in features
        if feature.basic and feature.sources <= interacting_variables
    ]
    return columns_of(moderators)


def _residuals(X: Floats, y: Floats) -> Floats:
    """Return the residuals of a least-squares regression of `y` on `X`."""
    return y - X @ np.linalg.lstsq(X, y, rcond=None)[0]


def _standardized_slopes(grouping: Grouping, x: Floats, residuals: Floats, is_used: Mask) -> Floats:
    """Return each group's own slope of the residuals on `x`, standardised across the groups.

    `x` has a value for every row, and `residuals` one for each row that `is_used` marks.
    """
    n_used = grouping.sums(is_used.astype(float))
    x_means = grouping.sums(x * is_used) / np.maximum(n_used, 1)
    x_within = (x - x_means[grouping.codes]) * is_used

    products = np.zeros(len(x))
    products[is_used] = x_within[is_used] * residuals
    slopes = grouping.sums(products) / (grouping.sums(x_within**2) + _STARTING_RIDGE)

    sd = slopes.std()
    if sd == 0:
        sd = 1.0
    return (slopes - slopes.mean()) / sd
