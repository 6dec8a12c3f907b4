"""Drawing subsets of terms until their shares are precise, and weighting those that were drawn.

An information criterion weights each subset in proportion to ``exp(-criterion / 2)``. Where the
subsets are too many to list, Markov chains draw them with those probabilities, and a subset's
weight is its share of the draws. A term's *importance* is the share of the draws that have it. The
`always` terms are in every subset, and the others are *optional*.

The chains follow a `Target`, which is the criterion under a quadratic approximation of the
likelihood. That is exact for least squares. In other models every subset that was drawn is then
fitted, and each draw counts by the ratio of its exact weight to its approximate one, as in
importance sampling. A *sweep* tries every move once in every chain.

The pipeline calls `sample_subsets`, which forms, fits and weights the candidates together.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask, unique_rows
from ...fitting.fits import Fits
from ...fitting.least_squares.sweep import sweep_in_place
from ...progress import stage
from ...weighting.criteria.information import information_penalty
from ...weighting.interface import CandidateSet, Sampling, Weighting
from ..context import Search, WeightedCandidates
from ..subsets import no_subset_error
from .chains import ALIASING_TOLERANCE, Chains, Target
from .moves import MIN_SQUARED_LENGTH, Moves
from .options import Sampled

# Planning refuses more columns than this, since each accepted move costs time in their square.
MAX_SAMPLED_COLUMNS = 500

# With more optional columns than this for each row, subsets that fit almost exactly would take all
# the weight, unless the terms are so few that their subsets could be listed.
_MAX_COLUMNS_PER_ROW = 0.8
_MAX_LISTABLE_TERMS = 21

# The Monte Carlo error of an importance should be at most this over the root of the draws. It is
# the error of a share of one half from independent draws, with three tenths to spare.
_ERROR_GOAL_FACTOR = 0.65

# The remaining constants are round figures that trade time against precision.
# A repeat of the fit, such as a bootstrap replication, keeps this many draws.
_MIN_DRAWS = 512

# More chains are quicker for each draw, but each needs its own warm-up and its own matrix. The
# errors are estimated from the spread between the chains, which needs several of them.
_MIN_CHAINS = 8
_MAX_CHAINS = 128
_MIN_DRAWS_PER_CHAIN = 24
_MAX_MATRIX_CELLS = 2**23  # in the matrices of all the chains, which then take 64 MB

# In the warm-up, half of the chains start this hot, and cool tenfold with each sweep.
_N_WARM_UP_SWEEPS = 12
_START_TEMPERATURE = 1e4

# Outside least squares, pilot runs first move the approximation's centre, and then correct it.
_N_CENTRING_PILOTS = 2
_CENTRING_SWEEPS = 2
_CORRECTING_SWEEPS = 8
_SETTLING_SWEEPS = 3  # discarded after each pilot, while the chains adapt to the new target
# A correction that would rescale the deviance by this much or more is not trusted.
_MAX_SCALE_CORRECTION = 0.7

# The chains give up at this many times their shortest length, which counts as at least 40 sweeps.
_MAX_LENGTH_FACTOR = 12
_MIN_BASE_LENGTH = 40
# A difference between the halves of a run is a drift if it exceeds this many Monte Carlo errors.
_DRIFT_ERRORS = 8

# The log ratios of exact to approximate weights are rounded, so that in least squares they are all
# exactly zero.
_LOG_RATIO_DECIMALS = 6


class _Draws(NamedTuple):
    """The subsets at which the chains stood after some sweeps.

    Attributes
    ----------
    terms : ndarray of bool of shape (n_sweeps, n_chains, n_terms)
    deviances : ndarray of shape (n_sweeps, n_chains)
        The target's approximate deviance of each subset.
    """

    terms: Mask
    deviances: Floats


def sample_subsets(options: Sampled, search: Search) -> WeightedCandidates:
    """Return the subsets that the chains drew, fitted and weighted, with the best first."""
    if len(search.space.optional) == 0:
        terms = search.space.always[None]
        fits, weighting = _fit_and_score(search, terms)
        return WeightedCandidates(terms, fits, weighting)

    n_draws = min(options.draws, _MIN_DRAWS)
    if search.is_main_fit:
        # Imputations share the draws among them.
        n_draws = max(n_draws, options.draws // search.n_samples)

    with stage("Sampling subsets"):
        sampler = _SubsetSampler(options, search, n_draws)
        sampler.warm_up()
        draws = sampler.draw_until_precise()
        return sampler.weighted_subsets(draws)


def _fit_and_score(search: Search, terms: Mask) -> tuple[Fits, Weighting]:
    """Fit some subsets exactly. The weighting's `scores` are their information criteria."""
    fits = search.fit(terms)
    return fits, search.criterion.weigh(search.prepare_candidates(terms, fits))


class _SubsetSampler:
    """One run of the chains, from their warm-up to the weights."""

    def __init__(self, options: Sampled, search: Search, n_draws: int) -> None:
        self._options = options
        self._search = search
        self._error_goal = _ERROR_GOAL_FACTOR / np.sqrt(n_draws)

        space = search.space
        term_of_column = search.term_of_column
        self._is_optional_column = ~space.always[term_of_column]
        self._moves = Moves(options.subsets, space, term_of_column[self._is_optional_column])

        n_chains = _n_chains(n_draws, len(term_of_column))
        rng = np.random.default_rng(search.seed)
        self._chains = Chains(self._moves, space.always, n_chains, rng)
        self._n_kept_sweeps = math.ceil(n_draws / n_chains)

        # The smallest model sets the first approximation, and shows how many parameters every
        # subset has. Without `always` terms it borrows one term, which is taken to be one column.
        smallest_terms = space.always.copy()
        n_borrowed = 0
        if not space.always.any():
            smallest_terms[term_of_column[0]] = True
            n_borrowed = 1
        self._smallest = search.prepare_candidates(
            smallest_terms[None], search.fit(smallest_terms[None])
        )
        n_shared = int(self._smallest.fits.rank[0]) - n_borrowed

        n_optional_columns = int(self._is_optional_column.sum())
        self._max_columns = _column_limit(search, n_shared, n_optional_columns)
        self._size_penalty = _size_penalty(search, self._smallest, n_shared, self._max_columns)
        self._prior_penalty = -2 * search.log_odds * self._moves.is_optional

    # The target

    def _target_around(self, params: Floats) -> Target:
        """Return the criterion under the quadratic approximation about these coefficients."""
        rows = self._search.judged
        capabilities = self._search.model.capabilities
        if capabilities.least_squares:
            gram = rows.within().grams.sum(axis=0)
        else:
            gram = self._quadratic_gram(params)

        # Scale the columns, but not the response, to unit length.
        squared_lengths = np.maximum(np.diag(gram)[:-1], MIN_SQUARED_LENGTH)
        lengths = np.sqrt(np.r_[squared_lengths, 1.0])
        gram = gram / np.outer(lengths, lengths)

        # Regress out the columns that every subset has, and keep the others and the response.
        is_entering = True
        for column in np.flatnonzero(~self._is_optional_column).tolist():
            if gram[column, column] > ALIASING_TOLERANCE:
                sweep_in_place(gram, column, is_entering)
        is_kept = np.append(self._is_optional_column, True)

        # This holds in a plain GLM whose dispersion is unknown, such as least squares.
        estimates_dispersion = capabilities.row_deviance and capabilities.t_tests
        return Target(
            gram=gram[np.ix_(is_kept, is_kept)],
            n_rows=rows.row_weights.sum() if estimates_dispersion else None,
            size_penalty=self._size_penalty,
            term_penalty=self._prior_penalty,
        )

    def _quadratic_gram(self, params: Floats) -> Floats:
        """Return a Gram matrix whose residual sum of squares approximates the model's loss.

        The loss is minus twice the log-likelihood. Let g and H be its gradient and Hessian in the
        linear predictor, at `params`. Coefficients b move the predictor by
        ``d = Z @ (b - params)``, and so have about the loss::

            loss + g @ d + d @ H @ d / 2

        The result G, of shape (n_columns + 1, n_columns + 1), gives this as ``v @ G @ v`` for the
        vector ``v = [b, -1]``, just as a Gram matrix gives a residual sum of squares.
        """
        rows = self._search.judged
        # These are the predictor's derivatives in each coefficient and, last, the predictor itself
        # without any offset. So ``d = v @ directions``.
        directions = rows.basis.predictor_derivatives(rows.Z)
        directions = np.vstack([directions, params @ directions])

        eta = rows.predictors(params[None])[0]
        loss, gradient, hessian_between = self._loss.at(eta)
        gram = hessian_between(directions) / 2

        half_gradient = directions @ gradient / 2
        gram[-1] -= half_gradient
        gram[:, -1] -= half_gradient
        gram[-1, -1] += loss
        return gram

    def _approximate_scores(self, terms: Mask, deviances: Floats) -> Floats:
        """Return the target's criterion for some subsets, given their approximate deviances."""
        target = self._target
        size_penalties = target.size_penalty[self._n_optional_columns(terms)]
        return target.deviance_scale * deviances + size_penalties + terms @ target.term_penalty

    def _n_optional_columns(self, terms: Mask) -> Ints:
        return terms[:, self._moves.term_of_column].sum(axis=1)

    # Warming up

    def warm_up(self) -> None:
        """Scatter the chains and, outside least squares, adapt the target to pilot draws."""
        search = self._search
        is_exact = search.model.capabilities.least_squares
        if not is_exact:
            self._loss = self._smallest.loss(search.judged, search.criterion.name)
        self._target = self._target_around(self._smallest.fits.params[0])
        self._moves.learn(self._target.gram[:-1, :-1])
        self._chains.set_target(self._target)

        # Half of the chains start from the smallest model. The others are so hot at first that they
        # start from anywhere, so that a failure to mix shows as a disagreement between the chains.
        is_hot = np.arange(len(self._chains.terms)) % 2 == 1
        for step in range(_N_WARM_UP_SWEEPS):
            hot_temperature = 1 + _START_TEMPERATURE / 10.0**step
            self._chains.sweep(np.where(is_hot, hot_temperature, 1.0))
        if is_exact:
            return

        for _ in range(_N_CENTRING_PILOTS):
            self._centre_target(self._draw(_CENTRING_SWEEPS))
            self._settle_on_target()
        self._correct_target(self._draw(_CORRECTING_SWEEPS))
        self._settle_on_target()

    def _centre_target(self, pilot: _Draws) -> None:
        """Take the quadratic approximation anew, about the mean coefficients of some draws."""
        terms, _, subset_codes = _distinct_subsets(pilot)
        fits, weighting = _fit_and_score(self._search, terms)
        counts = np.where(_is_regular(fits, weighting), np.bincount(subset_codes.ravel()), 0)
        if counts.any():
            self._target = self._target_around(counts @ fits.params / counts.sum())

    def _correct_target(self, pilot: _Draws) -> None:
        """Correct the target by a regression of its errors on the deviance and on the terms."""
        terms, deviances, _ = _distinct_subsets(pilot)
        fits, weighting = _fit_and_score(self._search, terms)
        is_regular = _is_regular(fits, weighting)
        if not is_regular.any():
            return
        terms = terms[is_regular]
        deviances = deviances[is_regular]
        errors = weighting.scores[is_regular] - self._approximate_scores(terms, deviances)

        # A constant error cancels in the weights, so the predictors are centred. A ridge of one
        # gives no correction to a term that is in all of the draws, or in none.
        X = np.column_stack([deviances, terms])
        X = X - X.mean(axis=0)
        corrections = np.linalg.solve(X.T @ X + np.eye(X.shape[1]), X.T @ errors)

        if abs(corrections[0]) < _MAX_SCALE_CORRECTION:
            self._target = replace(
                self._target,
                deviance_scale=1 + corrections[0],
                term_penalty=self._prior_penalty + corrections[1:],
            )

    def _settle_on_target(self) -> None:
        self._chains.set_target(self._target)
        for _ in range(_SETTLING_SWEEPS):
            self._chains.sweep()

    # Drawing and weighting

    def _draw(self, n_sweeps: int) -> _Draws:
        """Run the chains for some sweeps, and return where they stood after each."""
        terms = []
        deviances = []
        for _ in range(n_sweeps):
            self._chains.sweep()
            terms.append(self._chains.terms.copy())
            deviances.append(self._chains.deviances.copy())
        return _Draws(np.array(terms), np.array(deviances))

    def draw_until_precise(self) -> _Draws:
        """Run the chains until evenly spaced sweeps are nearly independent, and return those.

        The first ninth of the run is discarded. While any importance is too imprecise, the run is
        lengthened by a third, which spaces the same number of kept sweeps further apart. A run that
        exceeds the limit on its length is returned even if it is imprecise.
        """
        n_kept = self._n_kept_sweeps
        max_sweeps = _MAX_LENGTH_FACTOR * max(n_kept, _MIN_BASE_LENGTH)
        run = self._draw(math.ceil(n_kept * 9 / 8))
        while True:
            n_sweeps = len(run.terms)
            kept_sweeps = np.linspace(n_sweeps // 9, n_sweeps - 1, n_kept).round().astype(int)
            draws = _Draws(run.terms[kept_sweeps], run.deviances[kept_sweeps])

            errors = _monte_carlo_errors(draws.terms, np.ones(draws.deviances.shape))
            if errors.max() <= self._error_goal or n_sweeps > max_sweeps:
                return draws

            extension = self._draw(n_sweeps // 3 + 1)
            run = _Draws(
                np.concatenate([run.terms, extension.terms]),
                np.concatenate([run.deviances, extension.deviances]),
            )

    def weighted_subsets(self, draws: _Draws) -> WeightedCandidates:
        """Fit the distinct valid subsets among the draws, and weight them by their shares."""
        subsets, deviances, subset_codes = _distinct_subsets(draws)
        is_valid = self._moves.count_violations(subsets) == 0
        if not is_valid.any():
            raise no_subset_error(self._options)
        terms = subsets[is_valid]
        fits, exact_weighting = _fit_and_score(self._search, terms)
        scores = exact_weighting.scores

        # Each draw counts by the ratio of its exact weight to its approximate one.
        approximate_scores = self._approximate_scores(subsets, deviances)[is_valid]
        log_ratios = np.full(len(subsets), -np.inf)
        log_ratios[is_valid] = (approximate_scores - scores) / 2
        ratios = np.exp(np.round(log_ratios - log_ratios.max(), _LOG_RATIO_DECIMALS))
        weights = (np.bincount(subset_codes.ravel()) * ratios)[is_valid]
        weights = weights / weights.sum()

        reached_limit, weight_at_limit = self._limit_reached(terms, weights)
        sampling = Sampling(
            draws=subset_codes.size,
            errors=_monte_carlo_errors(draws.terms, ratios[subset_codes]),
            goal=self._error_goal,
            limit=reached_limit,
            at_limit=weight_at_limit,
        )

        has_weight = weights > 0
        mean_score = float(weights[has_weight] @ scores[has_weight])
        order = np.argsort(scores, kind="stable")
        weighting = Weighting(weights[order], scores[order], mean_score, sampling=sampling)
        return WeightedCandidates(terms[order], fits.take(order), weighting)

    def _limit_reached(self, terms: Mask, weights: Floats) -> tuple[int | None, float]:
        """Return the limit on the optional columns, and the weight within one column of it.

        They are None and zero if there is no limit, or if no subset came that close.
        """
        has_limit = self._max_columns < len(self._moves.term_of_column)
        is_at_limit = self._n_optional_columns(terms) >= self._max_columns - 1
        if not (has_limit and is_at_limit.any()):
            return None, 0.0
        return self._max_columns, float(weights[is_at_limit].sum())


def _n_chains(n_draws: int, n_columns: int) -> int:
    n_wanted = min(n_draws // _MIN_DRAWS_PER_CHAIN, _MAX_MATRIX_CELLS // n_columns**2)
    return int(np.clip(n_wanted, _MIN_CHAINS, _MAX_CHAINS))


def _column_limit(search: Search, n_shared: int, n_optional_columns: int) -> int:
    """Return the most optional columns that a subset may have, beside its `n_shared` others.

    Where subsets could fit almost exactly, they may use only half of the rows that the shared
    columns leave. A table of counts needs no limit, since its saturated model is a valid one.
    """
    rows = search.judged
    n_spare_rows = len(rows.y) - n_shared
    can_saturate = n_optional_columns >= n_spare_rows
    can_nearly_saturate = n_optional_columns > _MAX_COLUMNS_PER_ROW * n_spare_rows
    has_many_terms = len(search.space.optional) > _MAX_LISTABLE_TERMS

    needs_limit = can_saturate or (can_nearly_saturate and has_many_terms)
    if needs_limit and not search.model.counts_cells(rows.y, rows.var_weights):
        return n_spare_rows // 2
    return n_optional_columns


def _size_penalty(
    search: Search, smallest: CandidateSet, n_shared: int, max_columns: int
) -> Floats:
    """Return the criterion's penalty for subsets of 0, 1, ... optional columns.

    It ends at `max_columns`, or earlier if it becomes infinite, as that of AICc does.
    """
    n_optional_columns = np.arange(max_columns + 1, dtype=float)
    n_params: Floats = n_shared + search.model.extra_parameters + n_optional_columns
    if smallest.balanced:
        # Under balancing weights the criterion uses Takeuchi's effective number of parameters. The
        # chains give every column the mean of that count in the model with all the terms.
        n_columns = len(search.columns)
        every_column = np.ones((1, n_columns), dtype=bool)
        effective_count = smallest.union_sandwich.parameter_counts(every_column)[0]
        n_params = n_params * effective_count / n_columns

    penalties = information_penalty(search.criterion.name, n_params, smallest.sample_size)
    n_finite = np.isfinite(penalties).sum()
    return penalties[: max(n_finite, 1)]


def _is_regular(fits: Fits, weighting: Weighting) -> Mask:
    """Return the mask of the fits whose criterion and coefficients are all finite."""
    return np.isfinite(weighting.scores) & ~np.any(fits.unbounded, axis=1)


def _distinct_subsets(draws: _Draws) -> tuple[Mask, Floats, Ints]:
    """Return the distinct subsets among some draws.

    Returns
    -------
    terms : ndarray of bool of shape (n_subsets, n_terms)
    deviances : ndarray of shape (n_subsets,)
        The mean approximate deviance of each subset's draws, which differ only by rounding.
    subset_codes : ndarray of int of shape (n_sweeps, n_chains)
        The position in `terms` of each draw.
    """
    n_sweeps, n_chains, n_terms = draws.terms.shape
    terms, codes = unique_rows(draws.terms.reshape(-1, n_terms))
    deviances = np.bincount(codes, weights=draws.deviances.ravel()) / np.bincount(codes)
    return terms, deviances, codes.reshape(n_sweeps, n_chains)


def _monte_carlo_errors(terms: Mask, draw_weights: Floats) -> Floats:
    """Return the Monte Carlo error of each term's importance.

    It is the standard error of a weighted share, with the chains as independent clusters. If the
    first and second halves of the run clearly differ, it is their difference instead.

    Parameters
    ----------
    terms : ndarray of bool of shape (n_sweeps, n_chains, n_terms)
        The subsets that were drawn.
    draw_weights : ndarray of shape (n_sweeps, n_chains)
        How much each draw counts.
    """
    n_sweeps, n_chains = draw_weights.shape
    total_weight = draw_weights.sum()
    totals_by_chain = np.einsum("sc,sct->ct", draw_weights, terms)
    importance = totals_by_chain.sum(axis=0) / total_weight

    residuals = totals_by_chain - np.outer(draw_weights.sum(axis=0), importance)
    errors = np.linalg.norm(residuals, axis=0) / total_weight
    errors *= np.sqrt(n_chains / (n_chains - 1))

    half = n_sweeps // 2
    drift = np.abs(terms[:half].mean(axis=(0, 1)) - terms[half:].mean(axis=(0, 1)))
    # The allowance is for a term that seldom switches, whose estimated error may be near zero.
    allowance = 2 / draw_weights.size**0.75
    return np.where(drift > _DRIFT_ERRORS * errors + allowance, drift, errors)
