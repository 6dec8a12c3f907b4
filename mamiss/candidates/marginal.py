"""Marginal scores, which say how strongly each column is related to the response on its own.

They rank the terms for `Screened` candidates and for the public function `screen`. They follow
Xie, Yan and Tang (2021), "A model-averaging method for high-dimensional regression with missing
responses at random", Statistica Sinica. SIS there stands for sure independence screening.

Every score in `SCORES` is computed on standardised columns, and takes the same arguments:

X : ndarray of shape (n_rows, n_columns)
    The columns to score.
y : ndarray of shape (n_rows,)
    The response, with NaN where it is missing.
probabilities : ndarray of shape (n_rows,)
    The probability that each response is observed. Only "ipw-sis" reads them.

It returns an array of shape (n_columns,). In the kernel regressions, the *donors* are a column's
values in the rows that have a response, and the *targets* are the values at which one is predicted.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints, chunks, standardize
from ..checks import listing
from ..exceptions import MamissError

# The bandwidth is one of these multiples of ``n_rows ** (-1/5)``, the usual rate for a kernel.
_BANDWIDTH_FACTORS = (0.5, 1.0, 2.0, 4.0)
# One bandwidth serves all the columns. To save time, it is chosen on at most this many.
_MAX_TUNING_COLUMNS = 200
# The exact kernel costs time in the square of the rows, so more donors than this are binned.
_MAX_EXACT_DONORS = 500
# The exact kernel works on about this many distances at once, which take half a megabyte.
_KERNEL_CHUNK_CELLS = 2**16
# The exponential of anything much lower underflows.
_MIN_LOG_KERNEL = -700
# The bins are narrow beside the bandwidth, so that binning changes the means little.
_BINS_PER_BANDWIDTH = 32
# The binned kernel is cut off at this many bandwidths, where it is about 1e-8 of its peak.
_KERNEL_RADIUS = 6
# A target whose donors have less total weight than this has none within that radius.
_MIN_KERNEL_MASS = 1e-9


def with_reference_dummies(X: Floats, term_of_column: Ints) -> tuple[Floats, Ints]:
    """Return the columns, followed by the dummy of each categorical's reference level.

    Without it, a categorical's best score would depend on which of its levels comes first. The
    second result has, for each returned column, the position in `X` of a column of the same term.
    """
    dummies = []
    positions = list(range(X.shape[1]))
    for term in np.flatnonzero(np.bincount(term_of_column) > 1):
        columns = np.flatnonzero(term_of_column == term)
        levels = np.column_stack([X[:, columns], 1 - X[:, columns].sum(axis=1)])
        are_dummies = np.all((levels == 0) | (levels == 1) | np.isnan(levels))
        if are_dummies:
            dummies.append(levels[:, -1])
            positions.append(columns[0])
    if not dummies:
        return X, np.array(positions, dtype=int)
    return np.column_stack([X, *dummies]), np.array(positions)


def marginal_scores(
    by: str, X: Floats, names: list[str], y: Floats, probabilities: Floats | None
) -> Floats:
    """Return the score named `by` for each column of `X`, after checking that the data suit it.

    `names` are those of the columns. `probabilities` is None if they have not been estimated.
    """
    has_gaps = np.any(np.isnan(X), axis=0)
    if by != "cc" and has_gaps.any():
        raise MamissError(
            f"Screening by {by!r} needs complete covariates, but there are gaps in "
            f"{listing(np.array(names)[has_gaps])}. Use by='cc'."
        )

    if probabilities is None:
        if by == "ipw-sis" and np.isnan(y).any():
            raise MamissError(
                "Screening by 'ipw-sis' needs missing='ipw', which estimates the probability that "
                "each response is observed. Add that option, or use by='mi-sis'."
            )
        probabilities = np.ones(len(y))

    if X.size == 0:
        return np.zeros(X.shape[1])
    return SCORES[by](X, y, probabilities)


# The scores


def _kernel_imputed_scores(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """Return the mean of x * y, with each missing y replaced by its kernel regression on that x.

    Xie et al. draw the missing responses at random. This is the limit of many such draws.
    """
    is_observed = ~np.isnan(y)
    Z, y = _z_scores(X, y)
    cross_products = y @ Z

    if not is_observed.all():
        donors = Z[is_observed].T.copy()
        targets = Z[~is_observed].T.copy()
        observed_y = y[is_observed]
        bandwidth = _best_bandwidth(donors, observed_y, n_rows=len(y))
        # Each column's imputed responses are multiplied by its values, in place.
        products = _kernel_means(targets, donors, observed_y, bandwidth)
        products *= targets
        cross_products += products.sum(axis=1)
    return cross_products / len(y)


def _inverse_probability_scores(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """Return the mean of x * y / p, with zero for a missing y."""
    Z, standard_y = _z_scores(X, y)
    weighted_y = standard_y / np.where(np.isnan(y), 1.0, probabilities)
    return weighted_y @ Z / len(y)


def _mean_imputed_scores(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """Return the correlations, with each missing y set to the mean."""
    Z, filled_y = _z_scores(X, y)
    # Filling the gaps has lowered the variance, so the response is standardised again.
    return _standardized(filled_y) @ Z / len(y)


def _complete_case_scores(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """Return the correlations on the rows that have both x and y; zero if fewer than three do."""
    has_both = ~np.isnan(X) & ~np.isnan(y)[:, None]
    has_enough_rows = has_both.sum(axis=0) > 2
    scores = np.zeros(X.shape[1])
    if not has_enough_rows.any():
        return scores

    # The response is standardised anew for each column, on the rows that have that column.
    has_both = has_both[:, has_enough_rows]
    products = np.multiply(
        standardize(np.where(has_both, X[:, has_enough_rows], np.nan))[0],
        standardize(np.where(has_both, y[:, None], np.nan))[0],
    )
    scores[has_enough_rows] = np.nanmean(products, axis=0)
    return scores


def _indicator_scores(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """Return each standardised column's mean where y is observed, less that where it is not."""
    is_observed = ~np.isnan(y)
    Z = standardize(X)[0]
    if is_observed.all():
        raise MamissError(
            "Screening by 'indicator' compares rows with and without a response, and every row "
            "has one. Use by='cc'."
        )
    return Z[is_observed].mean(axis=0) - Z[~is_observed].mean(axis=0)


SCORES: dict[str, Callable[[Floats, Floats, Floats], Floats]] = {
    "mi-sis": _kernel_imputed_scores,
    "ipw-sis": _inverse_probability_scores,
    "mi-i": _mean_imputed_scores,
    "cc": _complete_case_scores,
    "indicator": _indicator_scores,
}


def _z_scores(X: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the z-scores of `X` and of `y`, with zero for a missing response."""
    return standardize(X)[0], np.nan_to_num(_standardized(y))


def _standardized(values: Floats) -> Floats:
    z_scores, _, _ = standardize(values[:, None])
    return z_scores[:, 0]


# Kernel regression of the response on each column


def _best_bandwidth(donors: Floats, y: Floats, n_rows: int) -> float:
    """Return the bandwidth with the least leave-one-out error, over evenly spaced columns."""
    n_columns = len(donors)
    tuning_columns = np.linspace(0, n_columns - 1, min(n_columns, _MAX_TUNING_COLUMNS))
    tuning_donors = donors[tuning_columns.astype(int)]

    def leave_one_out_error(bandwidth: float) -> float:
        means = _kernel_means(tuning_donors, tuning_donors, y, bandwidth, leave_one_out=True)
        return float(np.sum((means - y) ** 2))

    bandwidths = [factor * n_rows**-0.2 for factor in _BANDWIDTH_FACTORS]
    return min(bandwidths, key=leave_one_out_error)


def _kernel_means(
    targets: Floats, donors: Floats, y: Floats, bandwidth: float, leave_one_out: bool = False
) -> Floats:
    """Return the Nadaraya-Watson regression of `y` on each column, with a Gaussian kernel.

    At a target t it is ``sum(K_i * y_i) / sum(K_i)``, where donor i has the value x_i and the
    weight ``K_i = exp(-((t - x_i) / bandwidth)**2 / 2)``.

    Parameters
    ----------
    targets : ndarray of shape (n_columns, n_targets)
    donors : ndarray of shape (n_columns, n_donors)
    y : ndarray of shape (n_donors,)
    bandwidth : float
    leave_one_out : bool
        Whether the targets are the donors themselves, each of which is left out of its own mean.

    Returns
    -------
    ndarray of shape (n_columns, n_targets)
    """
    n_columns, n_targets = targets.shape
    n_donors = len(y)
    if n_donors > _MAX_EXACT_DONORS:
        binned_means = [
            _binned_means(column_targets, column_donors, y, bandwidth, leave_one_out)
            for column_targets, column_donors in zip(targets, donors, strict=True)
        ]
        return np.array(binned_means)

    means = np.empty(targets.shape)
    y_and_ones = np.column_stack([y, np.ones(n_donors)])
    for columns in chunks(n_columns, n_targets * n_donors, _KERNEL_CHUNK_CELLS):
        for rows in chunks(n_targets, n_donors):
            # One array of shape (columns, targets, donors) is reused in place for every step.
            squared_distances = targets[columns, rows, None] - donors[columns, None, :]
            squared_distances *= squared_distances
            if leave_one_out:
                # With at most `_MAX_EXACT_DONORS` targets, `rows` is all of them.
                own_distances = np.einsum("qii->qi", squared_distances)  # a view of the diagonals
                own_distances[...] = np.inf
            # Measured from the nearest donor, the weights cannot all underflow.
            squared_distances -= squared_distances.min(axis=2, keepdims=True)

            kernel = squared_distances
            kernel *= -0.5 / bandwidth**2
            np.maximum(kernel, _MIN_LOG_KERNEL, out=kernel)
            np.exp(kernel, out=kernel)

            sums = kernel @ y_and_ones
            means[columns, rows] = sums[..., 0] / sums[..., 1]
    return means


def _binned_means(
    targets: Floats, donors: Floats, y: Floats, bandwidth: float, leave_one_out: bool
) -> Floats:
    """Return the kernel means for one column, with its values rounded to a fine grid.

    The sums are then convolutions, whose cost is linear in the rows. A target with no donor nearby
    gets zero, which is the mean of a standardised response.
    """
    origin = min(donors.min(), targets.min())
    bin_width = bandwidth / _BINS_PER_BANDWIDTH
    donor_bins = np.rint((donors - origin) / bin_width).astype(int)
    target_bins = np.rint((targets - origin) / bin_width).astype(int)
    n_bins = max(donor_bins.max(), target_bins.max()) + 1

    radius = _BINS_PER_BANDWIDTH * _KERNEL_RADIUS
    kernel = np.exp(-0.5 * (np.arange(-radius, radius + 1) / _BINS_PER_BANDWIDTH) ** 2)

    def kernel_sums(values: Floats) -> Floats:
        bin_totals = np.bincount(donor_bins, weights=values, minlength=n_bins)
        sums = np.convolve(bin_totals, kernel)[radius:-radius][target_bins]
        # A donor has a weight of one at its own value.
        return sums - values if leave_one_out else sums

    totals = kernel_sums(y)
    masses = kernel_sums(np.ones(len(y)))
    has_donors = masses > _MIN_KERNEL_MASS
    return np.where(has_donors, totals / np.maximum(masses, _MIN_KERNEL_MASS), 0.0)
