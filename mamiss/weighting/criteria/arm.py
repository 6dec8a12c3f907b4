"""Weights by adaptive regression by mixing (Yang 2001).

The rows are split in two at random, many times. The candidate models are fitted on one half, and
weighted in proportion to the likelihood that they give to the other half.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...arrays import Floats, Ints, Mask, chunks, compact_codes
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


def arm_weights(options: ARM, candidates: CandidateSet) -> Weighting:
    """Return the mean, over random splits, of weights proportional to the held-out likelihood."""
    family = candidates.model.family
    assert family is not None
    rng = np.random.default_rng(candidates.seed)
    problem = candidates.judged
    n_rows = len(problem.y)

    # A split keeps each unit whole. A unit is a group if there are groups, and otherwise a row.
    if candidates.groups is None:
        unit_codes: Ints = np.arange(n_rows)
    else:
        unit_codes = compact_codes(candidates.groups[problem.rows])

    summed_weights = np.zeros(candidates.n_candidates)
    with stage("Splits", options.splits) as progress:
        for _ in progress.each(range(options.splits)):
            is_training = _random_half(unit_codes, rng)
            training_rows = problem.pooled(np.flatnonzero(is_training))
            held_out_rows = problem.pooled(np.flatnonzero(~is_training))
            refits = candidates.refit(training_rows, candidates.fits.mask)
            loglike = _held_out_loglike(family, refits, held_out_rows)

            # The average uses the fits to all the rows, so those must have succeeded too.
            is_usable = refits.ok & candidates.fits.ok & np.isfinite(loglike)
            if not is_usable.any():
                raise MamissError(
                    f"method='arm' could fit no candidate on a half of the {n_rows} rows. "
                    "Use smaller candidates, or a method that does not split the data."
                )
            summed_weights[is_usable] += softmax(loglike[is_usable])
    return Weighting.unscored(summed_weights / options.splits)


def _random_half(unit_codes: Ints, rng: np.random.Generator) -> Mask:
    """Return a mask of the rows that belong to a random half of the units."""
    shuffled_units = rng.permutation(unit_codes.max() + 1)
    return np.isin(unit_codes, shuffled_units[: len(shuffled_units) // 2])


def _held_out_loglike(family: Family, fits: Fits, rows: Problem) -> Floats:
    """Return each candidate's log-likelihood of `rows`, up to a constant that they all share.

    A dispersion that must be estimated is taken from the candidate's own fit. A row's variance
    is divided by its `var_weights`, and its log-likelihood is multiplied by its `row_weights`.
    The `prior_weights` are the product of the two.
    """
    loglike = np.empty(len(fits.mask))
    for batch in chunks(len(loglike), len(rows.y)):
        eta = fits.params[batch] @ rows.Z.T + rows.offset
        dispersion = fits.dispersion[batch]

        if family.known_dispersion:
            deviance = family.evaluate(eta, rows.y, rows.prior_weights)[0]
            loglike[batch] = -deviance / 2
        elif family.linear:
            with np.errstate(all="ignore"):  # an exact fit has a dispersion of zero
                scaled_rss = (rows.y - eta) ** 2 @ rows.prior_weights / dispersion
                loglike[batch] = -(scaled_rss + rows.row_weights.sum() * np.log(dispersion)) / 2
        else:
            row_loglike = family.loglike(eta, rows.y, rows.var_weights, dispersion)
            loglike[batch] = row_loglike @ rows.row_weights
    return loglike
