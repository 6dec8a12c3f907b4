"""Models for a row's *propensity*, which is its probability of being complete.

Inverse probability weighting, in `ipw.py`, weights each complete row by the inverse of its
propensity. The model is a logit or probit, which may be penalised, have splines, or absorb fixed
effects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod import families

from ..arrays import Floats, Ints, Mask
from ..exceptions import MamissError
from ..fitting.dispatch import fit_family
from ..fitting.effects.levels import Levels
from ..fitting.effects.newton import maximize_afresh
from ..fitting.family import GAUSSIAN, Family
from ..fitting.problem import plain_problem
from ..fitting.shrinkage.smooth import fit_additive
from ..fitting.shrinkage.sparse import fit_penalized

LINKS = {
    "logit": Family(families.Binomial(families.links.Logit())),
    "probit": Family(families.Binomial(families.links.Probit())),
}

# A fitted probability under this round figure is taken for a zero that is due to separation.
_SEPARATED_PROBABILITY = 1e-6
# This floor only keeps the inverse of a probability finite.
_MIN_PROBABILITY = 1e-12


@dataclass(frozen=True)
class PropensityFit:
    """The fitted probabilities of being complete.

    Attributes
    ----------
    probabilities : ndarray of shape (n_rows,)
    params : ndarray of shape (1 + n_columns,) or None
        The intercept and the slopes. It is None unless the model is linear in its columns and
        absorbs no effects.
    df : float
        The model's effective number of parameters, with any absorbed effects that are finite.
    separated : bool
        Whether some incomplete row has practically no probability of being complete.
    """

    probabilities: Floats
    params: Floats | None = None
    df: float = 0.0
    separated: bool = False


def fit_propensity(
    X: Floats, complete: Mask, link: str, smooth: Mask | None, penalty: str | None
) -> PropensityFit:
    """Regress the indicator of being complete on an intercept and some columns.

    Parameters
    ----------
    X : ndarray of shape (n_rows, n_columns)
        The predictors, without a constant.
    complete : ndarray of bool, shape (n_rows,)
    link : {"logit", "probit"}
    smooth : ndarray of bool, shape (n_columns,), or None
        The columns that may get a spline. With None, the model is linear.
    penalty : str or None
        The penalty, such as ``"scad"``, that selects the columns of a linear model.
    """
    family = LINKS[link]
    y = complete.astype(float)
    n_rows, n_columns = X.shape
    if complete.all():
        return PropensityFit(y)
    if penalty is None and n_columns + 1 >= n_rows:
        raise MamissError(
            f"The propensity model has {n_columns + 1:,} columns for {n_rows:,} rows. Use "
            "IPW(penalty='scad'), or give IPW a shorter formula."
        )

    if smooth is None:
        linear_fit = _fit_linear(family, X, complete, penalty)
        if linear_fit is not None:
            return linear_fit
        # The fit failed, as under complete separation. An additive model without splines is the
        # same model, with a tiny ridge that keeps its fit finite.
        smooth = np.zeros(n_columns, dtype=bool)

    additive = fit_additive(family, X, y, smooth)
    probabilities = family.link.mean(additive.matrix(X) @ additive.params)
    return _checked_fit(probabilities, complete, params=None, df=additive.edf)


def _fit_linear(
    family: Family, X: Floats, complete: Mask, penalty: str | None
) -> PropensityFit | None:
    """Return the fit of a model that is linear in its columns, or None if the fit fails."""
    y = complete.astype(float)
    problem = plain_problem(X, y)  # Its columns Z are a constant and the standardised X.
    if penalty is not None:
        standardized_params = fit_penalized(family, problem.Z, y, penalty)
    else:
        all_columns = np.ones((1, X.shape[1] + 1), dtype=bool)
        fits = fit_family(family, problem, all_columns)
        if not fits.ok[0]:
            return None
        standardized_params = fits.params[0]

    probabilities = family.link.mean(problem.Z @ standardized_params)
    params = problem.basis.params(standardized_params)
    n_slopes = int(np.count_nonzero(standardized_params[1:]))
    return _checked_fit(probabilities, complete, params=params, df=n_slopes + 1)


def fit_absorbed_propensity(X: Floats, complete: Mask, link: str, levels: Levels) -> PropensityFit:
    """Regress the indicator of being complete on some columns and a fixed effect for each level.

    A level whose rows are all complete, or all incomplete, has an infinite effect. Its rows get a
    probability of one or zero, and the model is fitted on the others.
    """
    family = LINKS[link]
    probabilities = complete.astype(float)
    if complete.all():
        return PropensityFit(probabilities)

    rows, row_levels = _rows_in_mixed_levels(complete, levels)
    if not len(rows):
        return _checked_fit(probabilities, complete, params=None, df=0)

    # A linear fit shows which columns are aliased with the effects, or with each other.
    problem = replace(plain_problem(X[rows], complete[rows].astype(float)), effects=row_levels)
    all_columns = np.ones((1, X.shape[1] + 1), dtype=bool)
    linear_fit = fit_family(GAUSSIAN, problem, all_columns)
    Z = problem.Z[:, linear_fit.kept[0]]

    with np.errstate(all="ignore"):
        eta = maximize_afresh(
            family, (Z, problem.y, problem.prior_weights, problem.offset), row_levels
        ).eta
        probabilities[rows] = family.link.mean(eta)
    return _checked_fit(probabilities, complete, params=None, df=linear_fit.rank[0])


def _rows_in_mixed_levels(complete: Mask, levels: Levels) -> tuple[Ints, Levels]:
    """Return the rows whose levels hold both complete and incomplete rows, and their levels.

    With several effects, leaving out a level of one can leave a level of another with rows of
    just one kind. So the rule is applied until nothing changes.
    """
    rows = np.arange(len(complete))
    while True:
        row_levels = levels.take(rows)
        is_complete = complete[rows]
        is_mixed = row_levels.with_outcome(is_complete) & row_levels.with_outcome(~is_complete)
        if is_mixed.all():
            return rows, row_levels
        rows = rows[is_mixed]


def _checked_fit(
    probabilities: Floats, complete: Mask, params: Floats | None, df: float
) -> PropensityFit:
    """Return the fit, with a floor on its probabilities and a flag for separation."""
    # Rows that are certain to be complete do no harm. But no weight can represent those that are
    # certain to be incomplete.
    is_separated = bool(probabilities[~complete].min() < _SEPARATED_PROBABILITY)
    return PropensityFit(
        probabilities=np.maximum(probabilities, _MIN_PROBABILITY),
        params=params,
        df=float(df),
        separated=is_separated,
    )
