"""Marginal scores for screening (Xie, Yan and Tang 2021).

Each function takes X (n, q), y (n,) with NaN gaps, and the probabilities that y is
observed, and returns (q,) scores on standardised columns.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, chunks, standardize
from ..checks import listing
from ..exceptions import MamissError

_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
_TUNING_COLUMNS = 200
# The kernel costs rows squared, so beyond this many responses they are binned.
_EXACT_DONORS = 500


def _standard(X: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Z-scores, with zero for a missing response."""
    return standardize(X)[0], np.nan_to_num(standardize(y[:, None])[0][:, 0])


def _kernel_means(
    targets: Floats, donors: Floats, y: Floats, bandwidth: float, leave_out: bool = False
) -> Floats:
    """Nadaraya-Watson means at `targets` (q, a) of `y` (b,) observed at `donors` (q, b)."""
    if donors.shape[1] > _EXACT_DONORS:
        pairs = zip(targets, donors, strict=True)
        return np.array([_binned_means(t, d, y, bandwidth, leave_out) for t, d in pairs])
    means = np.empty(targets.shape)
    both = np.column_stack([y, np.ones(len(y))])
    for columns in chunks(len(targets), targets.shape[1] * len(y), 2**16):
        for rows in chunks(targets.shape[1], len(y)):
            distance = targets[columns, rows, None] - donors[columns, None, :]
            distance *= distance
            if leave_out:
                np.einsum("qii->qi", distance)[...] = np.inf
            # Measured from the nearest donor, the weights cannot all underflow.
            distance -= distance.min(axis=2, keepdims=True)
            distance *= -0.5 / bandwidth**2
            sums = np.exp(np.maximum(distance, -700, out=distance), out=distance) @ both
            means[columns, rows] = sums[..., 0] / sums[..., 1]
    return means


def _binned_means(
    targets: Floats, donors: Floats, y: Floats, bandwidth: float, leave_out: bool
) -> Floats:
    """The same on a grid of 32 points a bandwidth, at a cost linear in the rows."""
    start, step = min(donors.min(), targets.min()), bandwidth / 32
    home, place = (np.rint((x - start) / step).astype(int) for x in (donors, targets))
    size, reach = max(home.max(), place.max()) + 1, 32 * 6
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / 32) ** 2)
    total, mass = (
        np.convolve(np.bincount(home, values, size), kernel)[reach:-reach][place]
        - (values if leave_out else 0.0)
        for values in (y, np.ones(len(y)))
    )
    return np.where(mass > 1e-9, total / np.maximum(mass, 1e-9), 0.0)


def mi_sis(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """A missing response is replaced, column by column, by its kernel-weighted mean."""
    seen = ~np.isnan(y)
    Z, y = _standard(X, y)
    scores = y @ Z
    if not seen.all():
        donors, targets = Z[seen].T.copy(), Z[~seen].T.copy()
        spaced = np.linspace(0, len(donors) - 1, min(len(donors), _TUNING_COLUMNS))
        tuning = donors[spaced.astype(int)]

        def error(bandwidth: float) -> float:
            means = _kernel_means(tuning, tuning, y[seen], bandwidth, leave_out=True)
            return float(np.sum((means - y[seen]) ** 2))

        bandwidth = min((c * len(y) ** -0.2 for c in _BANDWIDTHS), key=error)
        scores += (targets * _kernel_means(targets, donors, y[seen], bandwidth)).sum(axis=1)
    return scores / len(y)


def ipw_sis(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    Z, centred = _standard(X, y)
    return centred / np.where(np.isnan(y), 1.0, probabilities) @ Z / len(y)


def mi_i(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    Z, centred = _standard(X, y)
    return standardize(centred[:, None])[0][:, 0] @ Z / len(y)


def complete_cases(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """Correlations on the rows where both are observed; zero if fewer than three are."""
    both = ~np.isnan(X) & ~np.isnan(y)[:, None]
    enough = both.sum(axis=0) > 2
    both, scores = both[:, enough], np.zeros(X.shape[1])
    if enough.any():
        pair = (standardize(np.where(both, v, np.nan))[0] for v in (X[:, enough], y[:, None]))
        scores[enough] = np.nanmean(np.multiply(*pair), axis=0)
    return scores


def indicator(X: Floats, y: Floats, probabilities: Floats) -> Floats:
    """The mean with a response less that without one, in standard deviations."""
    seen, Z = ~np.isnan(y), standardize(X)[0]
    if seen.all():
        raise MamissError(
            "Screening by 'indicator' compares rows with and without a response, and every row "
            "has one. Use by='cc'."
        )
    return Z[seen].mean(axis=0) - Z[~seen].mean(axis=0)


SCORES: dict[str, Callable[[Floats, Floats, Floats], Floats]] = {
    "mi-sis": mi_sis,
    "ipw-sis": ipw_sis,
    "mi-i": mi_i,
    "cc": complete_cases,
    "indicator": indicator,
}


def marginal_scores(
    by: str, X: Floats, names: list[str], y: Floats, probabilities: Floats | None
) -> Floats:
    gaps = np.isnan(X).any(axis=0)
    if by != "cc" and gaps.any():
        raise MamissError(
            f"Screening by {by!r} needs complete covariates, but there are gaps in "
            f"{listing(np.array(names)[gaps])}. Use by='cc'."
        )
    if probabilities is None:
        if by == "ipw-sis" and np.isnan(y).any():
            raise MamissError("Screening by 'ipw-sis' needs missing='ipw'. Or use 'mi-sis'.")
        probabilities = np.ones(len(y))
    return SCORES[by](X, y, probabilities) if X.size else np.zeros(X.shape[1])
