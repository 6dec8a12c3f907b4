"""The imputer's Gibbs sampler for rows that come in groups, or that have absorbed effects.

The base `Sampler` has one regression for the response, and one for each incomplete covariate. It
draws each gap in a covariate x from ``p(x | other covariates) * f(y | the row's design)``. A
*sweep* draws every model's parameters and every gap once. All the models take their predictors from
one matrix of standardised columns, ``self._Z``, and the response's coefficients are
``self._params``. Throughout, `j` is the position of a variable, and None stands for the response.

This subclass changes three things, for each way of grouping the rows:

1. Every model gets a random intercept. It is a further column of the matrix, which holds a standard
   normal number for each group. Its coefficient, or *scale*, is the spread between the groups.
2. Given enough groups, the models also get the groups' means of their predictors, and the
   response's model gets the covariates' intercepts. A group's effect on the response may then be
   correlated with the covariates, as a fixed effect is.
3. A *group-level* variable, which is constant within groups, has a model with one row for each
   group, and its gaps are drawn once for each group.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.stats import rankdata

from .....arrays import Floats, Ints, chunks, take_rows
from .....design.matrix import Design
from .....fitting.effects.levels import nested
from ...features import independent_columns
from ...variables import Variables
from ..continuous import Continuous
from ..discrete import Discrete
from ..sampler import TRIAL_CELLS, Sampler
from .group_level import GroupGaps, gaps_of_groups, group_level_variables
from .intercepts import Grouping, draw_shifts, normal_log_density, restandardized
from .within import within_slopes

# These are round figures.
# A variable with levels has an intercept for each level but one, up to this many, since each
# intercept takes its own step in every sweep.
_MAX_INTERCEPTS = 3
# Further group-level predictors are used only if there are three groups for each, and five more.
_GROUPS_PER_PREDICTOR = 3
_SPARE_GROUPS = 5
# If a standardised column's group means have a smaller SD than this, they are all equal, as those
# of time are in a balanced panel.
_MIN_SD_OF_MEANS = 1e-6
# The ridge on the constant, for each group, when the columns of a group-level model are chosen.
_CONSTANT_RIDGE = 1e-6
# A gap is reckoned to have this many trial values. This sets only the size of a chunk of groups.
_MAX_TRIAL_VALUES = 64


class Multilevel(Sampler):
    """The Gibbs sampler whose models have a random intercept for each way of grouping the rows."""

    # The intercepts make the chain slower to forget its state than that of independent rows. Even
    # with few gaps, a data set from every sweep would at least double the variance between seeds.
    burn_in = 30
    least_spacing = 3

    def __init__(
        self, variables: Variables, values: Floats, design: Design, rng: np.random.Generator
    ) -> None:
        self._groupings = [Grouping(codes) for codes in design.structure.imputer_groupings]
        # For each incomplete group-level variable, the grouping within which it is constant.
        self._group_level = group_level_variables(variables, values, self._groupings)

        # Such a variable is known throughout a group if any of the group's rows has it.
        values = values.copy(order="F")
        for j, grouping in self._group_level.items():
            is_observed = ~np.isnan(values[:, j])
            group_values = np.full(grouping.n_groups, np.nan)
            group_values[grouping.codes[is_observed]] = values[is_observed, j]
            values[:, j] = group_values[grouping.codes]
        super().__init__(variables, values, design, rng)

    # What the sampler reports

    @property
    def has_chain(self) -> bool:
        """Successive draws depend on each other through the intercepts, wherever the gaps are."""
        return True

    def how_drawn(self, j: int) -> str:
        """Return the phrase that tells a summary's reader how a variable was imputed."""
        description = super().how_drawn(j)
        if j in self._group_level:
            return f"{description}, once for each group"
        return description

    def extras(self) -> list[str]:
        """Return the phrases that follow "imputation models that included" in a summary."""
        phrases = list(super().extras())
        if any(grouping.intercept_columns for grouping in self._groupings):
            phrases.append("a random intercept for each group of rows")
        if any(grouping.mean_columns for grouping in self._groupings):
            phrases.append("effects of the groups' means of the predictors")
        if self._response_uses_covariate_intercepts():
            phrases.append("correlated group effects in the response and the imputed covariates")
        return phrases

    def _response_uses_covariate_intercepts(self) -> bool:
        response_columns = set(self._response_columns.tolist())
        for grouping in self._groupings:
            for j, intercept_columns in grouping.intercept_columns.items():
                if j is not None and not response_columns.isdisjoint(intercept_columns):
                    return True
        return False

    def monitored(self) -> tuple[list[int], Floats]:
        """Return the figures that must settle, and the variable to which each belongs.

        To the base class's figures this adds the mean linear predictor of the missing responses,
        which their groups' effects move. Its entry in the second row, that of the noise, is zero.
        """
        variable_of_figure, figures = super().monitored()
        missing_rows = self._responder.rows
        if len(missing_rows) == 0 or not self._model.capabilities.imputes_response:
            return variable_of_figure, figures

        mean_etas = np.atleast_1d(self._linear_predictors(missing_rows).mean(axis=0))
        response_variable = self._variables.response_only[0]
        variable_of_figure += [response_variable] * len(mean_etas)
        return variable_of_figure, np.hstack([figures, [mean_etas, np.zeros(len(mean_etas))]])

    def _watched_slopes(self) -> tuple[Floats, Floats]:
        """Return the slopes of a fit to the completed data alone, and zero for their noise.

        The response's own coefficients are conditional on the intercepts. They wander with the
        intercepts' scales long after the imputed values have settled, so they would not do. The
        noise serves only a spacing of one, which this sampler never has.
        """
        columns = self._response_columns
        columns = columns[(columns < self._features.width) & ~self._soft(columns)]
        rows = np.flatnonzero(self._answered)
        scores = self._model.response_scores(self._outcome, self._structure.model_rows)
        groups = [
            grouping.codes[rows] for grouping in self._groupings if grouping.has_response_intercept
        ]

        slopes = np.zeros((self._Z.shape[1], scores.shape[1]))
        X = take_rows(self._Z[:, columns], rows)
        slopes[columns] = within_slopes(X, scores[rows], groups)
        return slopes, np.zeros(slopes.shape)

    # Setting up, which the base class's constructor calls

    def _donated(self, j: int, donors: Floats, rows: Ints) -> Floats:
        """Return starting values for a variable in some rows, from among its observed values."""
        if j not in self._group_level:
            return super()._donated(j, donors, rows)
        grouping = self._group_level[j]
        group_values = self._rng.choice(donors, grouping.n_groups)
        return group_values[grouping.codes[rows]]

    def _further_columns(self, Z: Floats) -> list[Floats]:
        """Return the groups' means and starting intercepts, as columns to be appended to `Z`.

        Each grouping records the positions that its columns will have.
        """
        new_columns: list[Floats] = []

        def append_column(grouping: Grouping, group_values: Floats) -> int:
            new_columns.append(group_values[grouping.codes])
            return Z.shape[1] + len(new_columns) - 1

        # For each column, the variables from which it is computed.
        self._variables_of_column: dict[int, frozenset[int]] = {}
        for feature in self._features.parts:
            for column in feature.columns.tolist():
                self._variables_of_column[column] = feature.sources

        # A response with levels has a score for each, of which one is redundant.
        scores = self._model.response_scores(self._outcome, self._structure.model_rows).T
        n_response_intercepts = np.clip(len(scores) - 1, 1, _MAX_INTERCEPTS)
        response_scores = scores[:n_response_intercepts]

        for grouping in self._groupings:
            if grouping.sizes.max() == 1:
                continue  # An intercept could not be told from the error.
            grouping.constant_columns = {
                column for column in range(Z.shape[1]) if nested(grouping.codes, Z[:, column])
            }

            for column, means in self._useful_group_means(grouping, Z).items():
                mean_column = append_column(grouping, means)
                grouping.mean_columns[column] = mean_column
                grouping.constant_columns.add(mean_column)
                source_variables = self._variables_of_column.get(column, frozenset())
                self._variables_of_column[mean_column] = source_variables

            grouping.intercept_columns[None] = [
                append_column(grouping, self._starting_intercepts(grouping, _ranks(score)))
                for score in response_scores
            ]
            for j in self._gaps:
                if self._needs_intercept(j, grouping):
                    grouping.intercept_columns[j] = [
                        append_column(grouping, self._starting_intercepts(grouping, score))
                        for score in self._covariate_scores(j)
                    ]
        return new_columns

    def _useful_group_means(self, grouping: Grouping, Z: Floats) -> dict[int, Floats]:
        """Return the groups' means of each column that varies both within and between groups.

        The columns are those of the variables, of the model's terms, and any given ones such as an
        offset, but not the imputer's own curves. There are none if the groups are too few.
        """
        columns: list[int] = []
        for feature in self._features.parts:
            is_variable_or_term = feature.basic or feature.term is not None
            if is_variable_or_term:
                columns.extend(feature.columns.tolist())
        given_columns = range(self._features.width, Z.shape[1])
        columns.extend(given_columns)

        means_by_column = {}
        for column in columns:
            if column not in grouping.constant_columns:
                means = grouping.means(Z[:, column])
                if means.std() > _MIN_SD_OF_MEANS:
                    means_by_column[column] = means

        # The group-level predictors would be these means, the columns that are constant within
        # groups, and an intercept for each incomplete covariate.
        n_constant_columns = len(grouping.constant_columns.intersection(columns))
        n_predictors = len(means_by_column) + n_constant_columns + len(self._gaps)
        if grouping.n_groups < _GROUPS_PER_PREDICTOR * n_predictors + _SPARE_GROUPS:
            return {}
        return means_by_column

    def _needs_intercept(self, j: int, grouping: Grouping) -> bool:
        """Return whether a covariate's model has an intercept for this grouping.

        A group-level variable has one only for larger groups that contain its own.
        """
        own_grouping = self._group_level.get(j)
        if own_grouping is None:
            return True
        return own_grouping is not grouping and nested(own_grouping.codes, grouping.codes)

    def _covariate_scores(self, j: int) -> list[Floats]:
        """Return a score of the rows for each of a covariate's intercepts, with NaN in its gaps.

        The scores are the indicators of the commonest levels if the covariate has more than two
        unordered levels. Otherwise there is one score, the ranks.
        """
        is_missing = self._missing[:, j]
        values = np.where(is_missing, np.nan, self.values[:, j])
        levels, counts = np.unique(values[~is_missing], return_counts=True)
        if not (self._variables.domains[j].unordered and len(levels) > 2):
            return [_ranks(values)]

        n_intercepts = min(len(levels) - 1, _MAX_INTERCEPTS)
        commonest_levels = levels[np.argsort(-counts)][:n_intercepts]
        return [np.where(is_missing, np.nan, values == level) for level in commonest_levels]

    def _starting_intercepts(self, grouping: Grouping, score: Floats) -> Floats:
        """Return each group's standardised mean of a score that may have NaN, plus random noise."""
        is_observed = ~np.isnan(score)
        n_observed = grouping.sums(is_observed.astype(float))
        centred_score = np.where(is_observed, score - score[is_observed].mean(), 0)
        means = grouping.sums(centred_score) / np.maximum(n_observed, 1)

        sd = means[n_observed > 0].std()
        if sd == 0:
            sd = 1.0
        # A group with no observed value starts from the prior. The noise falls as a group has more,
        # at a rate that is a round figure and affects only the start.
        noise = self._rng.standard_normal(grouping.n_groups) / np.sqrt(1 + 4 * n_observed)
        return means / sd + noise

    def _group_columns(self, j: int | None, columns: Ints) -> Ints:
        """Return a model's `columns`, followed by those of its groups' means and intercepts."""
        added_columns: list[int] = []
        for grouping in self._groupings:
            if j is None:
                added_columns += self._response_group_columns(grouping)
                continue
            for column in columns.tolist():
                if column in grouping.mean_columns:
                    added_columns.append(grouping.mean_columns[column])
            added_columns += grouping.intercept_columns.get(j, [])
        return np.r_[columns, added_columns].astype(int)

    def _response_group_columns(self, grouping: Grouping) -> list[int]:
        """Return the columns of one grouping that are in the response's model."""
        # A mean that moved with its rows' gaps would tie their draws together. So only complete
        # variables give their means, and the incomplete ones give their intercepts instead.
        covariates = self._described
        complete_covariates = {j for j in covariates if not self._missing[:, j].any()}
        columns = [
            column
            for column in grouping.mean_columns.values()
            if self._variables_of_column[column] <= complete_covariates
        ]

        n_models = len(grouping.intercept_columns)
        has_enough_groups = grouping.n_groups > _GROUPS_PER_PREDICTOR * n_models + _SPARE_GROUPS
        for j, intercept_columns in grouping.intercept_columns.items():
            if j is None or has_enough_groups:
                columns += intercept_columns
        return columns

    def _model_columns(self, j: int, columns: Ints) -> Ints:
        """Return the predictors of a covariate's model, less any that are collinear on its rows."""
        if j not in self._group_level:
            return super()._model_columns(j, columns)
        columns = self._group_columns(j, columns)
        _, group_means = self._model_rows(j, columns)
        gram = group_means.T @ group_means
        gram[0, 0] += _CONSTANT_RIDGE * len(group_means)
        return columns[independent_columns(gram, np.arange(len(columns)))]

    def _model_rows(self, j: int, columns: Ints) -> tuple[Ints | slice, Floats]:
        """Return the rows that a covariate's model reads, and their predictors.

        A group-level variable has one row for each group, whose predictors are the group's means.
        """
        if j not in self._group_level:
            return super()._model_rows(j, columns)
        grouping = self._group_level[j]
        group_means = np.column_stack([grouping.means(self._Z[:, column]) for column in columns])
        return grouping.first_rows, group_means

    # Drawing the intercepts

    def sweep(self) -> None:
        """Draw the groups' intercepts, and then the models and the gaps as the base class does."""
        # Before the first sweep, the models have no coefficients to draw the intercepts from.
        if self._sweeps > 0:
            for grouping in self._groupings:
                self._draw_intercepts(grouping)
            for grouping in self._groupings:
                self._renew_group_columns(grouping)
            self._gram = self._Z.T @ self._Z
        super().sweep()

    def _draw_intercepts(self, grouping: Grouping) -> None:
        """Move each of a grouping's intercepts, and keep the linear predictors in step."""
        eta = self._linear_predictors(slice(None))
        for j, intercept_columns in grouping.intercept_columns.items():
            for column in intercept_columns:
                loglike = self._group_loglike_function(grouping, eta)
                if j is None:
                    rise = self._draw_response_intercept(grouping, column, loglike)
                else:
                    rise = self._draw_covariate_intercept(grouping, j, column, loglike)
                eta = eta + rise[grouping.codes]

    def _row_loglike_function(self, eta: Floats) -> Callable[[Floats], Floats]:
        """Return each row's log-likelihood, as a function of a rise in its predictor `eta`.

        It is that of the response, and is zero in a row that has none.
        """
        every_row = slice(None)
        trials = None if self._trials is None else self._trials[:, None]
        var_weights = self._var_weights(every_row, trials)[:, 0]

        def row_loglike(rise: Floats) -> Floats:
            log_densities = self._response_model.log_density(eta + rise, self._working, var_weights)
            return np.where(self._answered, log_densities, 0.0)

        return row_loglike

    def _group_loglike_function(
        self, grouping: Grouping, eta: Floats
    ) -> Callable[[Floats], Floats]:
        """Return each group's log-likelihood, as a function of a rise in its rows' predictors."""
        row_loglike = self._row_loglike_function(eta)
        return lambda rise: grouping.sums(row_loglike(rise[grouping.codes]))

    def _covariate_loglike_along(
        self, j: int, column: int
    ) -> tuple[Ints | slice, Callable[[Floats], Floats]]:
        """Return the rows of a covariate's model, and their log-likelihoods as a column shifts."""
        model_columns, model = self._models[j]
        rows, X = self._model_rows(j, model_columns)
        position_in_model = int(np.argmax(model_columns == column))
        return rows, model.along(self.values[rows, j], X, position_in_model)

    def _draw_response_intercept(
        self, grouping: Grouping, column: int, group_loglike: Callable[[Floats], Floats]
    ) -> Floats:
        """Move one of the response's intercepts, and return each group's rise in its predictors."""
        intercepts = self._Z[grouping.first_rows, column]
        scale = self._params[column]  # one for each of a row's linear predictors

        # Only the first intercept is correlated with any random slopes.
        log_prior: Callable[[Floats], Floats] = grouping.log_prior
        prior_precision = 1.0
        if column == grouping.response_intercept_column:
            log_prior = grouping.log_prior_given_slopes
            prior_precision += grouping.slope_prior.precision

        def log_posterior(shifts: Floats) -> Floats:
            return group_loglike(np.multiply.outer(shifts, scale)) + log_prior(intercepts + shifts)

        shifts, precisions = draw_shifts(log_posterior, grouping.n_groups, self._rng)
        self._Z[:, column] += shifts[grouping.codes]

        # Record how well the responses fix the intercepts, which sets `Grouping.compensation`.
        # Their information is the posterior's precision less the prior's, in units of the prior's.
        information = np.maximum(precisions / prior_precision - 1, 0)
        typical_row_information = np.median(information / grouping.sizes)
        grouping.information = typical_row_information * grouping.sizes
        return np.multiply.outer(shifts, scale)

    def _draw_covariate_intercept(
        self, grouping: Grouping, j: int, column: int, response_loglike: Callable[[Floats], Floats]
    ) -> Floats:
        """Move one of a covariate's intercepts, and return each group's rise in its predictors.

        If it is also in the response's model, the response's own intercept moves the other way at
        the same time. Otherwise the responses of a large group would hold it in place. See
        `Grouping.compensation`.
        """
        model_columns, _model = self._models[j]
        if column not in model_columns:
            # It was collinear with the model's other predictors.
            return np.zeros((grouping.n_groups, *self._params.shape[1:]))
        intercepts = self._Z[grouping.first_rows, column]

        # The intercept enters the covariate's own likelihood.
        rows, covariate_loglike = self._covariate_loglike_along(j, column)
        codes = grouping.codes[rows]

        # It may also enter the response's.
        effect_on_response = self._params[column]
        response_column = grouping.response_intercept_column
        response_intercepts = self._Z[grouping.first_rows, response_column]
        response_scale = self._params[response_column]

        # This is the shift of the response's intercept for each unit of the covariate's.
        compensation: Floats
        if self._has_several_predictors:
            # No one intercept could offset a rise in several linear predictors.
            compensation = np.zeros(grouping.n_groups)
        else:
            compensation = effect_on_response * grouping.compensation(response_scale)
        net_effect = effect_on_response + response_scale * self._per_predictor(compensation)

        def log_posterior(shifts: Floats) -> Floats:
            row_loglikes = covariate_loglike(shifts[codes])
            group_loglikes = np.bincount(codes, weights=row_loglikes, minlength=len(shifts))
            total = group_loglikes + normal_log_density(intercepts + shifts)
            if effect_on_response.any():
                rise = net_effect * self._per_predictor(shifts)
                moved_intercepts = response_intercepts + compensation * shifts
                total += response_loglike(rise) + grouping.log_prior_given_slopes(moved_intercepts)
            return total

        shifts, _ = draw_shifts(log_posterior, grouping.n_groups, self._rng)
        self._Z[:, column] += shifts[grouping.codes]
        self._Z[:, response_column] += (compensation * shifts)[grouping.codes]
        return net_effect * self._per_predictor(shifts)

    def _renew_group_columns(self, grouping: Grouping) -> None:
        """Update the groups' means to the latest imputations, and restandardise the intercepts.

        In large groups, the intercepts and the coefficients of the other group-level columns hold
        each other in place. Restandardising moves the intercepts, and the models' next updates
        adjust the coefficients to match.
        """
        Z = self._Z
        for column, mean_column in grouping.mean_columns.items():
            has_gaps = not self._gaps.keys().isdisjoint(self._variables_of_column[mean_column])
            if has_gaps:
                Z[:, mean_column] = grouping.means(Z[:, column])[grouping.codes]

        group_columns = grouping.constant_columns.union(*grouping.intercept_columns.values())
        for j, intercept_columns in grouping.intercept_columns.items():
            model_columns = self._response_columns if j is None else self._models[j][0]
            # The imputer's own curves are left out, because this move would ignore their ridge.
            unpenalised_columns = model_columns[~self._soft(model_columns)].tolist()
            predictors = [column for column in unpenalised_columns if column in group_columns]

            for intercept_column in intercept_columns:
                other_predictors = [column for column in predictors if column != intercept_column]
                W = Z[np.ix_(grouping.first_rows, other_predictors)]
                intercepts = restandardized(Z[grouping.first_rows, intercept_column], W, self._rng)
                Z[:, intercept_column] = intercepts[grouping.codes]
                if j is None and not self._has_several_predictors:
                    grouping.update_mixture(intercepts, self._rng)

    # Drawing a group-level variable

    def _redraw(self, j: int, columns: Ints, model: Continuous | Discrete) -> None:
        """Draw a covariate's model, and then its gaps."""
        if j not in self._group_level:
            super()._redraw(j, columns, model)
            return

        grouping = self._group_level[j]
        first_rows, group_means = self._model_rows(j, columns)
        model.update(
            self.values[first_rows, j], group_means, group_means.T @ group_means, self._rng
        )

        gap_rows = self._gaps[j]
        gap_groups = np.unique(grouping.codes[gap_rows])
        cells_per_group = _MAX_TRIAL_VALUES * int(grouping.sizes.max())
        for chunk in chunks(len(gap_groups), cells_per_group, TRIAL_CELLS):
            gaps = gaps_of_groups(grouping, gap_rows, gap_groups[chunk])
            self._draw_group_values(j, model, gaps, group_means[gaps.groups])
        # `_accept` keeps the Gram matrix up to date with the gaps, but not with shifted intercepts.
        self._gram = self._Z.T @ self._Z

    def _draw_group_values(
        self, j: int, model: Continuous | Discrete, gaps: GroupGaps, predictors: Floats
    ) -> None:
        """Draw one value for each of some groups, and move the response's intercept with it."""
        grouping = self._group_level[j]
        first_rows = gaps.rows[gaps.starts]
        log_posterior = partial(self._group_log_posterior, j, gaps)
        drawn_by_row = self._draw_gaps(j, first_rows, model, predictors, log_posterior)[gaps.codes]

        if not self._can_compensate(grouping):
            self._accept(j, gaps.rows, drawn_by_row)
            return

        # The shifts need the old linear predictors, which `_accept` would overwrite.
        eta, _, _ = self._predictors_at_trials(j, gaps.rows, drawn_by_row[:, None])
        shifts = self._compensating_shifts(grouping, gaps, eta)
        self._accept(j, gaps.rows, drawn_by_row)
        self._Z[gaps.rows, grouping.response_intercept_column] += shifts[gaps.codes, 0]

    def _can_compensate(self, grouping: Grouping) -> bool:
        """Return whether one intercept can offset a change in a group's linear predictor."""
        return grouping.has_response_intercept and not self._has_several_predictors

    def _compensating_shifts(self, grouping: Grouping, gaps: GroupGaps, eta: Floats) -> Floats:
        """Return the shift of each group's response intercept that goes with each trial value.

        `eta`, of shape (n_gap_rows, n_trials), holds the linear predictors at those values. The
        shift offsets most of the group's mean rise, and has the shape (n_gap_groups, n_trials).
        """
        rise = eta - self._linear_predictors(gaps.rows)[:, None]
        scale = self._params[grouping.response_intercept_column]
        shift_per_total_rise = grouping.compensation(scale) / grouping.sizes
        return np.add.reduceat(rise, gaps.starts) * shift_per_total_rise[gaps.groups, None]

    def _group_log_posterior(
        self, j: int, gaps: GroupGaps, trial: Floats, log_prior: Floats
    ) -> Floats:
        """Return the log posterior of each group's trial values, or minus infinity if impossible.

        Parameters
        ----------
        trial : ndarray of shape (n_gap_groups, n_trials) or (1, n_trials)
            The trial values, with one row if all the groups share them.
        log_prior : ndarray of shape (n_gap_groups, n_trials)
            Their log densities under the covariate's own model.
        """
        grouping = self._group_level[j]
        trial_by_row = trial if len(trial) == 1 else trial[gaps.codes]
        eta, changed_values, is_possible = self._predictors_at_trials(j, gaps.rows, trial_by_row)

        if self._can_compensate(grouping):
            # Each trial value comes with its own intercept, whose prior density counts too.
            column = grouping.response_intercept_column
            shifts = self._compensating_shifts(grouping, gaps, eta)
            intercepts = self._Z[gaps.rows[gaps.starts], column, None] + shifts
            groups = gaps.groups[:, None]
            log_prior = log_prior + grouping.log_prior_given_slopes(intercepts, groups)
            eta = eta + self._params[column] * shifts[gaps.codes]

        row_loglikes = self._response_loglike(gaps.rows, eta, changed_values, is_possible)
        log_posterior = log_prior + np.add.reduceat(row_loglikes, gaps.starts)
        return np.where(np.isnan(log_posterior), -np.inf, log_posterior)


def _ranks(values: Floats) -> Floats:
    """Return the ranks of the observed values, with NaN where a value is missing."""
    return rankdata(values, nan_policy="omit")
