"""Adaptive regression by mixing (Yang 2001)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...arrays import Floats, chunks, compact
from ...checks import MOST_REFITS, check_count
from ...exceptions import MamissError
from ...fitting.family import Family
from ...fitting.fits import Fits
from ...fitting.problem import Problem
from ...progress import stage
from ..interface import CandidateSet, Weighting


@dataclass(frozen=True)
class ARM:
    """Weights from the likelihood of held-out halves of the data.

    Each split fits the candidates on a random half of the rows, and weights them
    by the likelihood of the other half. The weights are averaged over splits.
    With ``groups``, the halves hold whole groups.

    Parameters
    ----------
    splits : int
        The number of random splits. Pass `rng` to ``fit`` to fix them.

    References
    ----------
    Yang (2001).

    Examples
    --------
    >>> from mamiss import ARM, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> res = ModelAverage.from_formula("y ~ .", data).fit(ARM(splits=20), rng=1)
    >>> round(float(res.weights.sum()), 6)
    1.0
    """

    splits: int = 100

    def __post_init__(self) -> None:
        check_count("ARM(splits=...)", self.splits, most=MOST_REFITS)


def arm(options: ARM, candidates: CandidateSet) -> Weighting:
    rows, rng = candidates.judged, np.random.default_rng(candidates.seed)
    n, family = len(rows.y), candidates.model.family
    assert family is not None
    units = np.arange(n) if candidates.groups is None else compact(candidates.groups[rows.rows])
    total = np.zeros(len(candidates.fits.mask))
    with stage("Splits", options.splits) as work:
        for _ in work.each(range(options.splits)):
            order = rng.permutation(units.max() + 1)
            first = np.isin(units, order[: len(order) // 2])
            half = candidates.refit(rows.pooled(np.flatnonzero(first)), candidates.fits.mask)
            loglike = _held_out(family, half, rows.pooled(np.flatnonzero(~first)))
            usable = half.ok & candidates.fits.ok & np.isfinite(loglike)
            if not usable.any():
                raise MamissError(
                    f"method='arm' could fit no candidate on a half of the {n} rows. "
                    "Use smaller candidates, or a method that does not split the data."
                )
            total[usable] += softmax(loglike[usable])
    return Weighting.unscored(total / options.splits)


def _held_out(family: Family, fits: Fits, rows: Problem) -> Floats:
    """Log-likelihoods on `rows`, up to a constant that all candidates share."""
    loglike = np.empty(len(fits.mask))
    for part in chunks(len(loglike), len(rows.y)):
        eta, dispersion = fits.params[part] @ rows.Z.T + rows.offset, fits.dispersion[part]
        if family.known_dispersion:
            loglike[part] = -family.evaluate(eta, rows.y, rows.prior)[0] / 2
        elif family.linear:
            with np.errstate(all="ignore"):  # a failed fit has no dispersion
                squares = (rows.y - eta) ** 2 @ rows.prior / dispersion
                loglike[part] = -(squares + rows.row_weights.sum() * np.log(dispersion)) / 2
        else:
            each = family.loglike(eta, rows.y, rows.var_weights, dispersion)
            loglike[part] = each @ rows.row_weights
    return loglike
