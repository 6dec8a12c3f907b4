"""One sweep of the default imputer's Gibbs sampler, and what can be read from it afterwards.

A *sweep* draws the parameters of the response's model ``f``. Then, for each incomplete covariate
``x`` in turn, it draws the parameters of that covariate's own model ``p``, and each of its *gaps*
from a density proportional to

    p(x | the other covariates) * f(y | the row's columns, rebuilt with x)

(Bartlett, Seaman, White and Carpenter 2015). To do so, ``p`` proposes some *trial values* for each
gap, and one of them is drawn with a probability proportional to that product.

`State` sets up the arrays and models, and describes them. These conventions hold here:

- ``j`` is the position of a variable, and `rows` are some of the rows in which it has a gap.
- Trial values have the shape (n_gaps, n_trials), or (1, n_trials) if all the gaps share them.
- `changed` maps ``j``, and any variable that is an exact function of it, to its trial values.
- A *feature* is a group of columns of the matrix ``Z`` that read the same variables.
- If the model has several linear predictors to a row, `eta` has one more axis at the end.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from scipy.special import xlog1py, xlogy

from ....arrays import Floats, Ints, Mask, chunks, take_rows
from ....fitting.family import Family, log_binomial_coefficient
from ....fitting.rows import trials_of
from ..draws import draw_positions
from ..exact.relations import Getter
from ..features import Feature, columns_of
from .antithetic import antithetic_generators
from .continuous import Continuous
from .discrete import Discrete
from .response import CanDrawResponse
from .state import State
from .support import fade_extrapolated_bends

# The gaps of a variable are drawn in chunks of about this many numbers, which take 8 MB. The size
# of a chunk decides the order of the random draws, so changing it changes seeded results.
TRIAL_CELLS = 2**20
# The trial values of one gap are reckoned at this many, the most that a continuous grid has.
_TRIALS_PER_GAP = 64

# So many of each variable's coefficients, and of its gaps, are watched to see that the chains
# settle. Both are round figures that keep the records small.
_MAX_WATCHED_COLUMNS = 5
_MAX_WATCHED_CELLS = 200

# The relative step of a numerical derivative, which is the usual compromise with rounding error.
_DERIVATIVE_STEP = 1e-6


class Sampler(State):
    """The Gibbs sampler for independent rows. Those for grouped rows are its subclasses.

    Attributes
    ----------
    burn_in : int
        The number of first sweeps that are discarded.
    least_spacing : int
        The fewest sweeps in which the chain could forget its state, and so give another data set.
    """

    burn_in = 10
    least_spacing = 1

    # Some rows, and their part of Z. See `_rows_of_Z`.
    _cached_rows: tuple[Ints, Floats] | None = None

    def copy(self) -> Self:
        """Return a sampler with a state of its own, which shares whatever no sweep changes."""
        unchanging = (
            self._variables,
            *self._variables.scales,
            self._features,
            *self._features.parts,
            self._structure,
            self._model,
            self._passive,
            self._responder,
        )
        already_copied = {id(member): member for member in unchanging}
        return copy.deepcopy(self, already_copied)

    def forks(self, n_chains: int) -> list[Self]:
        """Return the starts of several chains, each with its own random generator.

        They still share this sampler's arrays, so each must be copied before it runs.
        """
        forks = []
        for rng in antithetic_generators(self._rng, n_chains):
            fork = copy.copy(self)
            fork._rng = rng
            forks.append(fork)
        return forks

    def sweep(self) -> None:
        """Draw the response's model, and then each incomplete covariate's model and gaps."""
        self._update_response_model()
        self._sweeps += 1
        for j, (columns, model) in self._models.items():
            self._redraw(j, columns, model)

    def _update_response_model(self) -> None:
        """Draw the parameters of the response's model, given the covariates as they stand."""
        # If there are enough complete rows, they give a better first fit than the starting values.
        # The shortage falls from one to zero as they grow, and is a half with just enough of them.
        has_enough_complete_rows = self._complete_row_shortage < 0.5
        if self._sweeps == 0 and self._response_model.starts_complete and has_enough_complete_rows:
            rows = np.flatnonzero(self._is_complete)
        else:
            rows = np.flatnonzero(self._answered)

        Z = self._Z[:, self._response_columns]
        if len(rows) < len(Z):
            Z = Z[rows]
        var_weights = self._var_weights(rows, self._binomial_trials(rows))[:, 0]
        self._response_model.update(Z, self._y[rows], var_weights, self._offset[rows], self._rng)

        self._params[self._response_columns] = self._response_model.params
        # This is the response as `log_density` takes it. A Cox model's includes the new hazard.
        self._working = self._response_model.working(self._y)

    def _binomial_trials(self, rows: Ints) -> Floats | None:
        """Return these rows' numbers of trials as a column, or None if the response has none."""
        if self._trials is None:
            return None
        return self._trials[rows, None]

    def _redraw(self, j: int, columns: Ints, model: Continuous | Discrete) -> None:
        """Draw the parameters of one covariate's model, which has these columns, and its gaps."""
        # A hump is a bend that takes both ends of a predictor to be alike, which misleads beyond
        # the rows where `j` is observed. There it goes on as a straight line, in this copy of Z.
        humps = self._continued_humps[j]
        Z = self._Z[:, columns]
        gram_change = humps.write_into(Z)
        gram = self._gram[np.ix_(columns, columns)] + gram_change
        model.update(self.values[:, j], Z, gram, self._rng)

        lowest, highest = humps.widen(self._column_ranges[:, columns])
        # A factor with one observed level has no columns, so there may be no feature.
        widths = [len(feature.columns) for feature in self._features.features_reading({j})]
        cells_per_gap = _TRIALS_PER_GAP * max(widths, default=1)

        for chunk in chunks(len(self._gaps[j]), cells_per_gap, TRIAL_CELLS):
            rows = self._gaps[j][chunk]
            # Unless they are clipped, two gaps in one row can push each other ever further out.
            predictors = np.clip(take_rows(Z, rows), lowest, highest)
            log_posterior = partial(self._log_posterior_of_trials, j, rows)
            drawn = self._draw_gaps(j, rows, model, predictors, log_posterior)
            self._accept(j, rows, drawn)

    def _draw_gaps(
        self,
        j: int,
        rows: Ints,
        model: Continuous | Discrete,
        Z: Floats,
        weigh: Callable[[Floats, Floats], Floats],
    ) -> Floats:
        """Return a new value for each of some gaps. One that has no possible trial keeps its own.

        Parameters
        ----------
        j : int
            The variable's position.
        rows : ndarray of shape (n_gaps,)
            The gaps' rows.
        model : Continuous or Discrete
            The covariate's model, which proposes the trial values.
        Z : ndarray of shape (n_gaps, n_columns)
            That model's predictors.
        weigh : callable
            Takes trial values and their log densities under `model`, and returns their log
            posterior, of shape (n_gaps, n_trials).
        """
        drawn = self._draw_from_proposals(self.values[rows, j], model, Z, weigh)
        if j not in self._roots:
            return drawn

        # Where a curve of the variable is observed, only its roots are possible, and no proposal
        # would hit those by chance.
        roots = self._roots[j].take(rows)
        is_root = np.isfinite(roots.values)
        trial = np.where(is_root, roots.values, drawn[:, None])
        log_prior = np.where(is_root, model.log_density(trial, Z) + roots.log_weights, -np.inf)
        chosen, is_possible = draw_positions(weigh(trial, log_prior), self._rng)
        return np.where(is_possible, _pick(trial, chosen), drawn)

    def _draw_from_proposals(
        self,
        current: Floats,
        model: Continuous | Discrete,
        Z: Floats,
        weigh: Callable[[Floats, Floats], Floats],
    ) -> Floats:
        """Draw as `_draw_gaps` does, among the values that `model` proposes around `current`."""
        trial, log_weights = model.propose(current, Z, self._rng)
        log_weights = weigh(trial, log_weights)
        chosen, is_possible = draw_positions(log_weights, self._rng)
        drawn = np.where(is_possible, _pick(trial, chosen), current)
        if not isinstance(model, Continuous):
            return drawn

        # The response can make the posterior too narrow for the first grid. If so, the gaps are
        # drawn again, from a finer grid through the values just chosen.
        finer_grid = model.refine(log_weights, chosen, self._rng)
        if finer_grid is None:
            return drawn
        trial, log_prior = finer_grid
        chosen, is_possible = draw_positions(weigh(trial, log_prior), self._rng)
        return np.where(is_possible, _pick(trial, chosen), drawn)

    def _log_posterior_of_trials(
        self, j: int, rows: Ints, trial: Floats, log_prior: Floats
    ) -> Floats:
        """Return ``log p + log f`` of each trial value, or minus infinity if it is impossible."""
        eta, changed, is_possible = self._predictors_at_trials(j, rows, trial)
        log_posterior = log_prior + self._response_loglike(rows, eta, changed, is_possible)
        log_posterior[np.isnan(log_posterior)] = -np.inf
        return log_posterior

    def _rows_of_Z(self, rows: Ints) -> Floats:
        """Return these rows of ``Z``.

        Scattered rows are slow to gather, so the result is kept until `_accept` changes them.
        """
        if self._cached_rows is None or self._cached_rows[0] is not rows:
            self._cached_rows = rows, take_rows(self._Z, rows)
        return self._cached_rows[1]

    def _predictors_at_trials(
        self, j: int, rows: Ints, trial: Floats
    ) -> tuple[Floats, dict[int, Floats], Mask]:
        """Return the response's linear predictors if variable `j` had the trial values.

        Returns
        -------
        eta : ndarray of shape (n_gaps, n_trials)
            The linear predictors, with NaN where the formula is undefined.
        changed : dict of int to ndarray
            The trial values of `j`, and of the variables that follow from it exactly.
        is_possible : ndarray of bool
            Which trials agree with the exact functions among the variables. It broadcasts to
            (n_gaps, n_trials).
        """
        changed = {j: trial}
        is_possible = self._passive.propagate(changed, self.values, rows)
        get = self._getter(rows, changed)
        Z = self._rows_of_Z(rows)

        eta = (Z @ self._params + self._per_predictor(self._given_offset[rows]))[:, None]
        eta = eta + self._per_predictor(self._features.offset(get))

        # Each feature that changes has its present part of eta replaced. Z is standardised, but the
        # trial columns are not, since it is cheaper to convert the slopes.
        for feature in self._response_features:
            if feature.sources.isdisjoint(changed):
                continue
            columns = feature.columns
            raw_slopes = self._params[columns] / self._per_predictor(self._scale[columns])
            old_part = Z[:, columns] @ self._params[columns] + self._centre[columns] @ raw_slopes

            trial_columns = feature.build(get)
            if raw_slopes.shape == (1,):  # For one column, this is quicker than a matrix product.
                new_part = trial_columns[..., 0] * raw_slopes[0]
            else:
                new_part = trial_columns @ raw_slopes
            eta = (eta - old_part[:, None]) + new_part
        return eta, changed, is_possible

    def _changes_response(self, changed: dict[int, Floats]) -> bool:
        """Return whether the response reads a changed covariate, as ``I(y - x) ~ x`` does."""
        return not changed.keys().isdisjoint(self._variables.response.factor.sources)

    def _response_loglike(
        self, rows: Ints, eta: Floats, changed: dict[int, Floats], possible: Mask
    ) -> Floats:
        """Return ``log f`` of each row's response at each trial, or NaN if that is impossible.

        The last three arguments are the results of `_predictors_at_trials`.
        """
        if self._changes_response(changed):
            loglike = self._loglike_of_changing_response(rows, eta, self._getter(rows, changed))
        else:
            var_weights = self._var_weights(rows, self._binomial_trials(rows))
            loglike = self._response_model.log_density(eta, self._working[rows, None], var_weights)

        # A row without a response favours no value, but the formula must still be defined there.
        first_eta = eta[..., 0] if self._has_several_predictors else eta
        zero_if_defined = 0 * first_eta
        loglike = np.where(self._answered[rows, None], loglike, zero_if_defined)
        return np.where(possible, loglike, np.nan)

    def _loglike_of_changing_response(self, rows: Ints, eta: Floats, get: Getter) -> Floats:
        """Return ``log f`` where the response itself depends on the trial values.

        In ``I(after - before) ~ before``, for example, what is observed is ``after``, so its
        density is needed. That includes the terms that the model's own `log_density` leaves out,
        because they depend on the response alone.
        """
        outcome, is_impossible = self._variables.responses(get)
        y = outcome.values
        trials = trials_of(outcome)
        loglike = self._response_model.log_density(eta, y, self._var_weights(rows, trials))

        family = self._model.family
        if trials is not None:
            # The deviance lacks the binomial coefficient and the saturated model's log-likelihood.
            saturated_loglike = trials * (xlogy(y, y) + xlog1py(1 - y, -y))
            loglike = loglike + log_binomial_coefficient(y, trials) + saturated_loglike
        elif self._variables.response_only and family is not None and not family.known_dispersion:
            loglike = loglike + self._log_jacobian_of_response(y, family, get)
        return np.where(is_impossible, np.nan, loglike)

    def _log_jacobian_of_response(self, y: Floats, family: Family, get: Getter) -> Floats:
        """Return ``log(|dy/dv| / sqrt(V(y)))``, where ``v`` is the response's own variable.

        The numerator changes the density's variable from `y` to ``v``. The denominator, with the
        family's variance function ``V``, is the factor of a density that the deviance leaves out.
        The result is right only up to a constant in each row.
        """
        source = self._variables.response_only[0]
        sd = np.nanstd(self._variables.table.values[:, source])
        step = _DERIVATIVE_STEP * (np.abs(get(source)) + sd)

        def get_nudged(j: int) -> Floats:
            return get(j) + step if j == source else get(j)

        nudged_outcome, _is_impossible = self._variables.responses(get_nudged)
        derivative = np.abs(nudged_outcome.values - y) / step
        jacobian = derivative / np.sqrt(family.variance(y))

        # Where the response is flat, as max(v - x, 0) is at zero, the model says nothing of v. Such
        # a trial gets the others' typical factor, so that it is neither favoured nor ruled out.
        is_sloped = np.isfinite(jacobian) & (jacobian > 0)
        typical_jacobian = np.median(jacobian[is_sloped]) if is_sloped.any() else 1.0
        return np.log(np.where(is_sloped, jacobian, typical_jacobian))

    def _accept(self, j: int, rows: Ints, drawn: Floats) -> None:
        """Store the drawn values of variable `j`, and update all that depends on them."""
        changed = {j: drawn[:, None]}
        self._passive.propagate(changed, self.values, rows)
        for k, new_values in changed.items():
            self.values[rows, k] = new_values[:, 0]

        get = self._getter(rows, {})
        self._rebuild_features(rows, changed, get)
        self._offset[rows] = self._given_offset[rows] + self._features.offset(get)[:, 0]
        if self._changes_response(changed):
            new_outcome, _is_impossible = self._variables.responses(get)
            # `_y` and `_trials` are among these arrays, so they change too.
            for array, new_array in zip(self._outcome.arrays, new_outcome.arrays, strict=True):
                array[rows] = new_array[:, 0]

    def _rebuild_features(self, rows: Ints, changed: dict[int, Floats], get: Getter) -> None:
        """Update ``Z`` and its Gram matrix, after some variables have changed in these rows."""
        features = list(self._features.features_reading(changed))
        old_Z = self._rows_of_Z(rows)
        self._cached_rows = None

        new_Z = old_Z.copy(order="F")
        for feature in features:
            centre = self._centre[feature.columns]
            scale = self._scale[feature.columns]
            new_Z[:, feature.columns] = (feature.build(get)[:, 0] - centre) / scale

        columns = _columns_without_constant(features)
        for column in columns.tolist():
            self._Z[:, column][rows] = new_Z[:, column]
        self._gram[columns] += new_Z[:, columns].T @ new_Z - old_Z[:, columns].T @ old_Z
        self._gram[:, columns] = self._gram[columns].T

    def completed(self) -> Floats:
        """Return a completed data set, of shape (n_rows, n_variables).

        It has the covariates as they stand, and a new draw of any missing responses if the model
        can give one.
        """
        values = self.values.copy(order="F")
        if len(self._responder.rows) and isinstance(self._response_model, CanDrawResponse):
            self._fill_responses(values, self._response_model)
        # This leaves out the column of sampling weights, if there is one.
        return values[:, : len(self._variables.names)]

    def _fill_responses(self, values: Floats, model: CanDrawResponse) -> None:
        """Draw the missing responses into `values`, with any variables that follow from them."""
        rows = self._responder.rows
        Z = self._Z[:, self._response_columns]
        # The soft columns are curves that the imputer adds to the formula. They are not to be
        # trusted beyond the rows that have a response.
        is_soft = self._soft(self._response_columns)
        Z = fade_extrapolated_bends(Z[rows], Z[self._answered], is_soft)
        eta = Z @ self._params[self._response_columns] + self._per_predictor(self._offset[rows])
        var_weights = self._var_weights(rows, trials=None)[:, 0]
        self._responder.fill(values, model, model.mean(eta), var_weights, self._rng)

        changed = {j: values[rows, j, None] for j in self._variables.response_only}
        self._passive.propagate(changed, values, rows)
        for j, new_values in changed.items():
            values[rows, j] = new_values[:, 0]

    def monitored(self) -> tuple[list[int], Floats]:
        """Return the figures by which the chains are judged to have settled.

        For each incomplete covariate they are the mean of its first column of ``Z`` over its gaps,
        and the `_watched_slopes` of its first few columns.

        Returns
        -------
        owners : list of int
            The variable that each figure belongs to.
        figures : ndarray of shape (2, n_figures)
            The first row has the figures. The second has each slope's noise, and zero for a mean.
            A short chain is judged by how much the figures vary in comparison with this noise.
        """
        if not self._gaps:
            return [], np.zeros((2, 0))

        estimates, deviations = self._watched_slopes()
        owners = []
        figures = []
        posterior_noise = []
        for j, rows in self._gaps.items():
            columns = _columns_without_constant(list(self._features.features_reading({j})))
            columns = columns[:_MAX_WATCHED_COLUMNS]
            if not len(columns):  # A factor with a single level has nothing to settle.
                continue
            imputed_mean = self._Z[rows, columns[0]].mean()
            variable_figures = [imputed_mean, *estimates[columns].ravel()]
            owners += [j] * len(variable_figures)
            figures += variable_figures
            posterior_noise += [0.0, *deviations[columns].ravel()]
        return owners, np.array([figures, posterior_noise])

    def _watched_slopes(self) -> tuple[Floats, Floats]:
        """Return an estimate for each column of ``Z``, and its noise.

        They are the mode of the response's model, and the last posterior draw less that mode.
        """
        estimates = np.zeros(self._params.shape)
        estimates[self._response_columns] = self._response_model.mode
        return estimates, self._params - estimates

    def watched_cells(self) -> dict[int, Floats]:
        """Return the current values in the first gaps of each incomplete covariate."""
        return {j: self.values[rows[:_MAX_WATCHED_CELLS], j] for j, rows in self._gaps.items()}

    def how_drawn(self, j: int) -> str:
        """Return how a covariate is drawn, as words that follow its name in the summary."""
        _columns, model = self._models[j]
        upper_limit = self._variables.domains[j].high
        bounds = self._variables.options.bounds
        has_own_bounds = bounds is not None and self._variables.names[j] in bounds

        # A variable that looks like a proportion or a percentage is kept under 1 or 100. That
        # limit is only a guess, so the user should know of it.
        if isinstance(model, Continuous) and not has_own_bounds and 0 < upper_limit < np.inf:
            return f"{model.description}, as a share of at most {upper_limit:g}"
        return model.description

    def extras(self) -> list[str]:
        """Return what the models have beyond the usual, which the data and their design decide.

        Each is a noun phrase that continues the summary's "imputation models that included ...".
        """
        phrases = []
        if self._response_model.description:
            phrases.append(f"{self._response_model.description} for the response")

        has_weights_column = self.values.shape[1] > len(self._variables.names)
        if has_weights_column:
            phrases.append(
                "the logarithm of the sampling weights (as a predictor and, for the response, in "
                "interaction with every term)"
            )

        groupings = self._treated_as_groups()
        if groupings:
            phrases.append(f"{' and '.join(groupings)} as groups of rows")
        return phrases

    def _treated_as_groups(self) -> list[str]:
        """Return the words for whatever the imputer treats as groups, besides the user's own."""
        structure = self._structure
        names = []
        if structure.effects is not None:
            names.append("the levels of the absorbed effects")
        if structure.sampling_strata is not None:
            names.append("the survey's strata")
        if structure.many_strata:
            names.append("the strata")
        return names


def _columns_without_constant(features: list[Feature]) -> Ints:
    """Return these features' columns of ``Z``, without the constant that `columns_of` adds."""
    return columns_of(features)[1:]


def _pick(trial: Floats, chosen: Ints) -> Floats:
    """Return each gap's chosen trial value."""
    if len(trial) == 1:
        return trial[0, chosen]
    return trial[np.arange(len(chosen)), chosen]
