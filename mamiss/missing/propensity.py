"""Models for the probability that a row is complete."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod import families

from ..arrays import Floats, Mask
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


@dataclass(frozen=True)
class PropensityFit:
    """The fitted probabilities of being complete.

    `params` starts with the intercept; it is None unless the model is linear.
    """

    probabilities: Floats
    params: Floats | None = None
    df: float = 0.0
    separated: bool = False


def fit_propensity(
    X: Floats, complete: Mask, link: str, smooth: Mask | None, penalty: str | None
) -> PropensityFit:
    """Regress `complete` (n,) on an intercept and X (n, q)."""
    family, y = LINKS[link], complete.astype(float)
    n, q = X.shape
    if complete.all():
        return PropensityFit(y)
    if penalty is None and q + 1 >= n:
        raise MamissError(
            f"The propensity model has {q + 1:,} columns for {n:,} rows. Use "
            "IPW(penalty='scad'), or give IPW a shorter formula."
        )
    if smooth is None:
        problem = plain_problem(X, y)
        if penalty is not None:
            working, ok = fit_penalized(family, problem.Z, y, penalty), True
        else:
            fits = fit_family(family, problem, np.ones((1, q + 1), dtype=bool))
            working, ok = fits.params[0], fits.ok[0]
        if ok:
            return _finish(
                family.link.mean(problem.Z @ working),
                complete,
                problem.basis.params(working),
                int(np.count_nonzero(working[1:])) + 1,
            )
    # Complete separation lands here too: a trace of ridge keeps its fit finite.
    model = fit_additive(family, X, y, np.zeros(q, bool) if smooth is None else smooth)
    return _finish(family.link.mean(model.matrix(X) @ model.params), complete, None, model.edf)


def fit_absorbed_propensity(X: Floats, complete: Mask, link: str, levels: Levels) -> PropensityFit:
    """The same with effects. A level whose rows are all of one kind is certain to be so."""
    probabilities, rows = complete.astype(float), np.arange(len(X))
    if complete.all():
        return PropensityFit(probabilities)
    while True:
        taken, seen = levels.take(rows), complete[rows]
        mixed = taken.with_outcome(seen) & taken.with_outcome(~seen)
        if mixed.all():
            break
        rows = rows[mixed]
    df = 0
    if len(rows):
        within = replace(plain_problem(X[rows], 1.0 * seen), effects=taken)
        fits = fit_family(GAUSSIAN, within, np.ones((1, X.shape[1] + 1), dtype=bool))
        arrays = within.Z[:, fits.kept[0]], within.y, within.prior, within.offset
        with np.errstate(all="ignore"):
            probabilities[rows] = LINKS[link].link.mean(
                maximize_afresh(LINKS[link], arrays, taken).eta
            )
        df = fits.rank[0]
    return _finish(probabilities, complete, None, df)


def _finish(
    probabilities: Floats, complete: Mask, params: Floats | None, df: float
) -> PropensityFit:
    # Rows that are certain to be complete do no harm; the opposite kind does.
    separated = bool(probabilities[~complete].min() < 1e-6)
    return PropensityFit(np.maximum(probabilities, 1e-12), params, float(df), separated)
