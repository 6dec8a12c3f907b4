"""The default imputer's model of a covariate with ties, given the other covariates.

Such a covariate has levels, small counts, ratings, or a *heap*, which is one value that many rows
share. Its observed values are sorted into *bins*: one for each value if there are few, and
otherwise about 30. The model is a multinomial logit whose slopes have a low rank,

    P(bin k | z) is proportional to exp(a[k] + scores[k] @ B @ z),

where ``z`` are the row's predictors and ``scores[k]`` are a few fixed numbers that describe bin
``k``. For levels they are dummies, which gives the ordinary multinomial logit. For a number they
are the bin's mean, its normal score (the normal quantile of its middle rank) and an indicator of
any common lowest value or heap. The parameters are held in one vector, with the intercepts ``a``
first and then ``B`` row by row.

A gap is always filled with a *donor*, which is an observed value of the covariate. In each sweep,
the Gibbs sampler calls `update` to draw the parameters, and `propose` for the *trial values* of
each gap. It multiplies their probabilities by the likelihood of the row's response, and draws one.

`Z` has the shape (n_rows, n_columns), with a constant first. `predictors` is `Z` without it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from ....arrays import Floats, Ints, Mask, chunks
from ..domains import Domain, heap, special_value
from ..scales import Scale
from .posterior import Evaluation, Posterior

# If dummies for the levels would need more slopes than this, a few scores take their place. The
# figures are round ones that bound the time of an update, which grows fast with the slopes.
_MOST_SLOPES = 400
_MIN_LEVEL_SCORES = 2
_MAX_LEVEL_SCORES = 8
# A score of a number is dropped unless the earlier ones leave this share of its variance.
_MIN_NEW_VARIANCE = 0.01

# The bins' edges are evenly spaced in normal scores. So they hold fewer rows towards the tails,
# where a wide bin would hide most. Each needs a few rows, from which to estimate its intercept.
_EDGE_QUANTILES = ndtr(np.linspace(-2.8, 2.8, 29))
_MIN_ROWS_PER_BIN = 3

# The standard deviations of the priors, in log odds. They are round figures that keep a separated
# fit finite. That of an intercept is wide enough to have no other effect.
_INTERCEPT_PRIOR_SD = 10.0
_MAX_SLOPE_PRIOR_SD = 2.0

# The information matrix is costly and changes little, so it is computed once in this many updates.
_INFORMATION_PERIOD = 5
# The rows times parameters in one chunk of the likelihood. It is half of the usual budget.
_CHUNK_CELLS = 2**19


class Discrete:
    """The model of a covariate with few values or a heap, given the others.

    Parameters
    ----------
    column : ndarray of shape (n_rows,)
        The covariate, with starting values in its gaps.
    is_observed : ndarray of bool of shape (n_rows,)
        The rows in which it is observed.
    Z : ndarray of shape (n_rows, n_columns)
        The constant and the standardised predictors.
    domain : Domain
        The values that the covariate can take.
    scale : Scale
        The function through which the formula reads it, on which the scores are computed.
    bend_ridges : ndarray of shape (n_columns,)
        Each column's ridge penalty in rows, which is zero but for the imputer's own nonlinear ones.
    """

    def __init__(
        self,
        column: Floats,
        is_observed: Mask,
        Z: Floats,
        domain: Domain,
        scale: Scale,
        bend_ridges: Floats,
    ) -> None:
        donors = np.sort(column[is_observed])
        self._bins_are_single_values = domain.support is not None
        starts: Ints
        if self._bins_are_single_values:
            starts = np.unique(donors, return_index=True)[1]
        else:
            starts = _bin_starts(donors)
        counts = np.diff(np.append(starts, len(donors)))

        self._donors = donors
        self._bin_starts = starts
        self._bin_counts = counts
        self._edges = (donors[starts[1:]] + donors[starts[1:] - 1]) / 2

        # A score's slopes are informed only by the rows that it sets apart from the commonest bin.
        n_outside_commonest = len(donors) - counts.max()
        if domain.unordered:
            levels = self._bin_of(column[is_observed])
            self._scores = _level_scores(levels, counts, Z[is_observed, 1:])
            n_informative = np.minimum(counts @ (self._scores != 0), n_outside_commonest)
        else:
            self._scores = _value_scores(scale(donors), starts, counts)
            n_informative = np.full(self._scores.shape[1], n_outside_commonest)

        slope_sds = _slope_prior_sds(self._scores, counts, n_informative, bend_ridges[1:])
        prior_sds = np.r_[np.full(len(counts), _INTERCEPT_PRIOR_SD), slope_sds]
        self._params = np.r_[np.log(counts / counts.max()), np.zeros(len(slope_sds))]
        self._posterior = Posterior(self._params, prior_sds, period=_INFORMATION_PERIOD)

    @property
    def description(self) -> str:
        """How the covariate is drawn, in words for the summary."""
        return "among the observed values"

    def _bin_of(self, values: Floats) -> Ints:
        return np.searchsorted(self._edges, values)

    def update(self, column: Floats, Z: Floats, gram: Floats, rng: np.random.Generator) -> None:
        """Draw the parameters, given the completed covariate.

        `gram` is not needed, and is taken only so that the call is that of `Continuous.update`.
        """
        predictors = Z[:, 1:]
        n_bins = len(self._bin_counts)
        bins = self._bin_of(column)
        counts = np.bincount(bins, minlength=n_bins)
        sufficient_statistics = np.r_[counts, (self._scores[bins].T @ predictors).ravel()]

        loglike = partial(self._loglike, predictors, sufficient_statistics)
        self._params = self._posterior.draw(loglike, rng).copy()
        # The exponential of a normal draw would make rare values too common. So each intercept is
        # lowered by half of its variance, which is about 1 / count.
        self._params[:n_bins] -= 0.5 / np.maximum(counts, 1)

    def _slopes(self, params: Floats, n_predictors: int) -> Floats:
        """Return the matrix ``B``, of shape (n_scores, n_predictors)."""
        n_bins, n_scores = self._scores.shape
        return params[n_bins:].reshape(n_scores, n_predictors)

    def _logits(self, params: Floats, predictors: Floats) -> Floats:
        """Return the unnormalised log probabilities, of shape (n_bins, n_rows)."""
        n_bins = len(self._scores)
        logits = self._scores @ (self._slopes(params, predictors.shape[1]) @ predictors.T)
        logits += params[:n_bins, None]
        return logits

    def _loglike(
        self, predictors: Floats, sufficient_statistics: Floats, params: Floats, order: int
    ) -> Evaluation:
        """Return the log-likelihood, with its gradient from order 1 and its information at order 2.

        The model is an exponential family. So its log-likelihood is the sufficient statistics times
        the parameters, less the logarithm of each row's normalising sum.
        """
        loglike = float(sufficient_statistics @ params)
        gradient = sufficient_statistics.astype(float)
        information = np.zeros((len(params), len(params))) if order == 2 else None

        for rows in chunks(len(predictors), len(params), _CHUNK_CELLS):
            # One array is changed in place, from logits to probabilities.
            probabilities = self._logits(params, predictors[rows])
            largest_logits = probabilities.max(axis=0)
            probabilities -= largest_logits
            np.exp(probabilities, out=probabilities)
            totals = probabilities.sum(axis=0)
            loglike -= largest_logits.sum() + np.log(totals).sum()
            if order == 0:
                continue

            probabilities /= totals
            mean_scores = self._scores.T @ probabilities
            expected_counts = probabilities.sum(axis=1)
            gradient -= np.r_[expected_counts, (mean_scores @ predictors[rows]).ravel()]
            if information is not None:
                information += _information(
                    self._scores, probabilities, mean_scores, predictors[rows]
                )
        return loglike, gradient, information

    def log_density(self, trial: Floats, Z: Floats) -> Floats:
        """Return the log probability of each trial value's bin, up to a constant in each row.

        `trial` and the result have the shape (n_rows, n_trials).
        """
        logits = self._logits(self._params, Z[:, 1:]).T
        return np.take_along_axis(logits, self._bin_of(trial), axis=1)

    def along(self, column: Floats, Z: Floats, j: int) -> Callable[[Floats], Floats]:
        """Return the rows' log probabilities as a function of a shift in column `j` of `Z`.

        The shift and the result both have the shape (n_rows,). The samplers for groups use this to
        move a random intercept.
        """
        predictors = Z[:, 1:]
        bins = self._bin_of(column)
        rows = np.arange(len(Z))
        logits = self._logits(self._params, predictors)
        slopes_of_scores = self._slopes(self._params, predictors.shape[1])[:, j - 1, None]
        slopes_of_bins = self._scores @ slopes_of_scores

        def log_probabilities(shift: Floats) -> Floats:
            shifted = logits + slopes_of_bins * shift
            shifted -= shifted.max(axis=0)
            return shifted[bins, rows] - np.log(np.exp(shifted).sum(axis=0))

        return log_probabilities

    def propose(
        self, current: Floats, Z: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return a trial value from every bin for each of some gaps, and their log probabilities.

        `current` has the gaps' present values, and `Z` has the predictors of those rows.

        Returns
        -------
        trial : ndarray of shape (n_gaps, n_bins), or (1, n_bins) if all the gaps share them
            The trial values.
        logits : ndarray of shape (n_gaps, n_bins)
            Their log probabilities, up to a constant for each gap.
        """
        logits = self._logits(self._params, Z[:, 1:]).T
        if self._bins_are_single_values:
            return self._donors[self._bin_starts][None], logits

        # One random donor stands for each bin. The current value stands for its own bin, as it must
        # for the draw to be an exact Gibbs step.
        positions = (rng.random(logits.shape) * self._bin_counts).astype(int)
        positions += self._bin_starts
        trial = self._donors[positions]
        trial[np.arange(len(current)), self._bin_of(current)] = current
        return trial, logits


def _slope_prior_sds(
    scores: Floats, counts: Ints, n_informative: Ints, bend_ridges: Floats
) -> Floats:
    """Return the prior standard deviation of each element of ``B``, row by row.

    A rare level cannot support many slopes. So a score's slopes have the prior variance
    ``(n_informative + 1) / n_predictors``, up to a limit. The `bend_ridges` then add precision.
    """
    n_predictors = len(bend_ridges)
    sd_of_score = np.sqrt((n_informative + 1) / max(n_predictors, 1))
    sds = np.repeat(np.minimum(sd_of_score, _MAX_SLOPE_PRIOR_SD), n_predictors)

    # A ridge is counted in rows, and one row's information on a slope is the variance of its score.
    shares = counts / counts.sum()
    score_variances = shares @ (scores - shares @ scores) ** 2
    ridge_precisions = np.outer(score_variances, bend_ridges).ravel()
    return (sds**-2 + ridge_precisions) ** -0.5


def _information(
    scores: Floats, probabilities: Floats, mean_scores: Floats, predictors: Floats
) -> Floats:
    """Return the information in some rows, which is the covariance of the sufficient statistics.

    Parameters
    ----------
    scores : ndarray of shape (n_bins, n_scores)
        The bins' scores.
    probabilities : ndarray of shape (n_bins, n_rows)
        Each row's probabilities of the bins.
    mean_scores : ndarray of shape (n_scores, n_rows)
        Each row's expected scores.
    predictors : ndarray of shape (n_rows, n_predictors)
        The rows' predictors.
    """
    n_bins, n_scores = scores.shape
    n_rows, n_predictors = predictors.shape
    n_slopes = n_scores * n_predictors

    # A row's statistics are the indicators of its bin, and its scores times its predictors.
    first_moments = np.vstack(
        [probabilities, (mean_scores[:, None] * predictors.T).reshape(n_slopes, n_rows)]
    )

    intercepts = slice(0, n_bins)
    slopes = slice(n_bins, None)
    second_moments = np.zeros((n_bins + n_slopes, n_bins + n_slopes))
    second_moments[intercepts, intercepts] = np.diag(probabilities.sum(axis=1))

    predictor_sums = probabilities @ predictors
    cross_moments = (scores[:, :, None] * predictor_sums[:, None]).reshape(n_bins, n_slopes)
    second_moments[intercepts, slopes] = cross_moments
    second_moments[slopes, intercepts] = cross_moments.T

    def slopes_of(score: int) -> slice:
        start = n_bins + score * n_predictors
        return slice(start, start + n_predictors)

    # Two scores that are never nonzero in the same bin, as two dummies are not, have a zero block.
    overlaps = np.abs(scores).T @ np.abs(scores)
    for first, second in np.argwhere(np.triu(overlaps)).tolist():
        mean_products = (scores[:, first] * scores[:, second]) @ probabilities
        block = (predictors.T * mean_products) @ predictors
        second_moments[slopes_of(first), slopes_of(second)] = block
        second_moments[slopes_of(second), slopes_of(first)] = block

    return second_moments - first_moments @ first_moments.T


def _bin_starts(donors: Floats) -> Ints:
    """Return the position at which each bin starts among the sorted donors.

    A heap is a bin of its own, and the other edges are quantiles of the remaining values.
    """
    heaped_value = heap(donors)
    other_values = donors if heaped_value is None else donors[donors != heaped_value]

    starts = [0]
    if len(other_values):
        edges = other_values[(_EDGE_QUANTILES * len(other_values)).astype(int)]
        for start in np.searchsorted(donors, edges).tolist():
            n_before = start - starts[-1]
            n_after = len(donors) - start
            if min(n_before, n_after) >= _MIN_ROWS_PER_BIN:
                starts.append(start)

    if heaped_value is not None:
        starts.append(int(np.searchsorted(donors, heaped_value, side="left")))
        starts.append(int(np.searchsorted(donors, heaped_value, side="right")))
    return np.unique([start for start in starts if start < len(donors)])


def _value_scores(donors: Floats, starts: Ints, counts: Ints) -> Floats:
    """Return the scores of a number's bins, of shape (n_bins, n_scores).

    They are the bin's mean, its normal score, and an indicator of any special value such as a heap.
    They are centred and made orthonormal over the observed rows, by the Gram-Schmidt process.
    """
    n_bins = len(counts)
    if n_bins == 1:
        return np.zeros((1, 0))

    shares = counts / counts.sum()
    bin_means = np.add.reduceat(donors, starts) / counts
    normal_scores = ndtri(shares.cumsum() - shares / 2)
    raw_scores = [bin_means, normal_scores]
    special = special_value(donors)
    if special is not None:
        raw_scores.append((donors[starts] == special).astype(float))

    scores: list[Floats] = []
    for raw_score in raw_scores:
        score = raw_score - shares @ raw_score
        score /= np.sqrt(shares @ score**2)
        for earlier in scores:
            score -= (shares @ (score * earlier)) * earlier
        new_variance = shares @ score**2
        if new_variance > _MIN_NEW_VARIANCE:
            scores.append(score / np.sqrt(new_variance))
    return np.array(scores).reshape(-1, n_bins).T


def _level_scores(levels: Ints, counts: Ints, predictors: Floats) -> Floats:
    """Return the scores of a categorical's levels, of shape (n_levels, n_scores).

    They are dummies for all but the commonest level. If those would need too many slopes, they are
    discriminant scores: the contrasts of levels along which the predictors' means differ most.
    """
    n_levels = len(counts)
    n_predictors = predictors.shape[1]
    n_dummies = n_levels - 1
    if n_dummies * n_predictors <= _MOST_SLOPES or n_dummies <= _MIN_LEVEL_SCORES:
        return np.delete(np.eye(n_levels), np.argmax(counts), axis=1)

    level_sums = np.zeros((n_levels, n_predictors))
    np.add.at(level_sums, levels, predictors - predictors.mean(axis=0))
    directions = np.linalg.svd(level_sums / np.sqrt(counts)[:, None], full_matrices=False)[0]

    n_scores = int(np.clip(_MOST_SLOPES // n_predictors, _MIN_LEVEL_SCORES, _MAX_LEVEL_SCORES))
    # This gives each score a unit variance over the rows.
    return directions[:, :n_scores] * np.sqrt(counts.sum() / counts)[:, None]
