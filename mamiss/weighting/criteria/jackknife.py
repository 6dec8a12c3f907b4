"""Jackknife weights for linear models (Hansen and Racine 2012).

The weights minimise the leave-one-out error of the average::

    sum_i r_i (sum_m w_m e_im / (1 - h_im))^2

Here e_im and h_im are the residual and the leverage of row i in candidate m, and r_i is the row's
weight. A row on which any candidate has leverage one is left out of the sum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...checks import check_choice, check_flag
from ...exceptions import MamissError
from ..bounded import bounded_jackknife
from ..interface import CandidateSet, Weighting
from ..loo import LeaveOneOut
from ..solvers.active_set import minimize


@dataclass(frozen=True)
class Jackknife:
    """Weights that minimise the leave-one-out error of a linear model.

    Parameters
    ----------
    constraint : {"simplex", "box"}
        ``"simplex"``: non-negative weights that sum to one. ``"box"``: each weight
        lies in [0, 1], and multiplies its candidate's departure from the model with
        only the `always` terms. The box has no analytic standard errors.
    refit : bool
        Under ``missing="available"``, take the errors from refits on the complete
        rows instead of each candidate's own fit.

    References
    ----------
    Hansen and Racine (2012); Xie, Yan and Tang (2021) for the box.

    Examples
    --------
    >>> from mamiss import Jackknife, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> res = ModelAverage.from_formula("y ~ .", data).fit(Jackknife(constraint="box"))
    >>> bool(res.weights.between(0, 1).all())
    True
    """

    constraint: str = "simplex"
    refit: bool = False

    def __post_init__(self) -> None:
        check_choice("Jackknife constraint", self.constraint, ("simplex", "box"))
        check_flag("Jackknife(refit=...)", self.refit)


def jackknife_weights(options: Jackknife, candidates: CandidateSet) -> Weighting:
    """Return the weights that minimise the leave-one-out error of the average."""
    rows = candidates.judged
    fits = candidates.refit(rows, candidates.fits.mask) if options.refit else candidates.fits
    is_box = options.constraint == "box"

    # Where only the weights are wanted, most candidates' errors need never be computed.
    if not (candidates.needs_scores or is_box or options.refit):
        solution = bounded_jackknife(fits, rows)
        if solution is not None:
            weighting = Weighting.unscored(solution.weights)
            return replace(weighting, value=solution.value, optimality_gap=solution.optimality_gap)

    # In the box the errors are combined with the anchor's, row by row.
    errors = LeaveOneOut(fits, rows)
    vectors, squares = errors.vectors_for_solver(keep_rows=is_box)
    # A candidate is ruled out if either its own fit or its refit has failed.
    penalty = candidates.rule_out_failed(np.where(fits.ok, 0.0, np.inf))
    if errors.is_skipped.all() or np.isinf(penalty).all():
        raise MamissError(
            "method='jackknife' found no row with a leave-one-out error in every candidate: the "
            "largest candidates fit each row exactly. Use fewer terms, or merge rare levels."
        )

    anchor = None
    anchor_errors = None
    if is_box:
        anchor, anchor_errors = _fit_anchor(candidates, refit=options.refit)
        anchor_errors *= ~errors.is_skipped

    solution = minimize(vectors, squares, penalty, anchor=anchor_errors)
    return Weighting(
        weights=solution.weights,
        scores=squares + penalty,
        value=solution.value,
        optimality_gap=solution.optimality_gap,
        anchor=anchor,
        n_skipped_rows=int(errors.is_skipped.sum()),
    )


def _fit_anchor(candidates: CandidateSet, refit: bool) -> tuple[Floats, Floats]:
    """Return the coefficients and the leave-one-out errors of the model with only `always` terms.

    This model is the *anchor*: in the box, each weight multiplies its candidate's departure from
    it. With `refit`, the errors come from a second fit on only the judged rows.
    """
    anchor_fit = candidates.refit(candidates.fits.problem, candidates.always[None])
    params = anchor_fit.params[0]

    if refit:
        anchor_fit = candidates.refit(candidates.judged, anchor_fit.mask)
    errors = LeaveOneOut(anchor_fit, candidates.judged)[np.array([0])]
    return params, errors[0]
