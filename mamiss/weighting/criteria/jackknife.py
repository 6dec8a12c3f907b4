"""Jackknife weights (Hansen and Racine 2012)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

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


def jackknife(options: Jackknife, candidates: CandidateSet) -> Weighting:
    rows = candidates.judged
    fits = candidates.refit(rows, candidates.fits.mask) if options.refit else candidates.fits
    errors, box = LeaveOneOut(fits, rows), options.constraint == "box"
    if not (candidates.scored or box or options.refit) and (quick := bounded_jackknife(fits, rows)):
        return replace(Weighting.unscored(quick.weights), value=quick.value, gap=quick.gap)
    vectors, squares = errors.vectors(by_row=box)
    linear = candidates.barred(np.where(fits.ok, 0.0, np.inf))
    if errors.skipped.all() or np.isinf(linear).all():
        raise MamissError(
            "No row has a leave-one-out error in every candidate: the largest "
            "candidates fit each row exactly. Use fewer terms, or merge rare levels."
        )
    anchor = anchor_errors = None
    if box:
        base = candidates.refit(candidates.fits.problem, candidates.always[None])
        anchor = base.params[0]
        base = candidates.refit(rows, base.mask) if options.refit else base
        anchor_errors = LeaveOneOut(base, rows)[np.array([0])][0] * ~errors.skipped
    solution = minimize(vectors, squares, linear, anchor=anchor_errors)
    return Weighting(
        solution.weights,
        squares + linear,
        solution.value,
        solution.gap,
        anchor,
        int(errors.skipped.sum()),
    )
