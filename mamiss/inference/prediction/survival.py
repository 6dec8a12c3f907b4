"""Survival curves, as every kind of average gives them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, chunks
from ...checks import counted
from ...design.dataset import Dataset
from ...exceptions import MamissError, warn
from ...fitting.problem import Problem
from ...flexible.average import FlexibleEstimate
from ...spec.protocols import HasSurvivalCurves, SurvivalCurves
from ..errors.pooling import Estimator, Inference, Pooled

NO_CURVES = "Only a Cox model has survival curves. Write the response as Surv(time, event)."


def survival_curves(
    dataset: Dataset, fits: Iterable[tuple[Floats, Floats, Problem]]
) -> SurvivalCurves:
    """The `fits` are only formed if the model has curves."""
    model, labels = dataset.model, dataset.model_labels
    if not isinstance(model, HasSurvivalCurves):
        raise MamissError(NO_CURVES)
    return model.curves(list(fits), 1 if labels is None else len(labels.levels))


def flexible_curves(dataset: Dataset, fit: FlexibleEstimate) -> SurvivalCurves:
    """The linear predictor serves as the one column, with a coefficient of one."""
    fitted = fit.predictors(fit.versions(fit.sample.design.take(fit.rows.rows)))
    return survival_curves(dataset, ((np.ones(1), fitted + r.offset, r) for r in [fit.rows]))


def hazard_errors(
    curves: SurvivalCurves,
    inference: Estimator,
    samples: Sequence[tuple[Floats, Floats, Ints | None]],
    new: tuple[Floats, Ints],
    times: Floats,
) -> Floats:
    """(3, g, T) for log cumulative hazards: standard errors, their df, and any shrinkage.

    Each sample has its coefficients, its baseline's columns and any clusters. The `new` rows have
    columns, with NaN in those that they lack, and strata.
    """
    (X, strata), found = new, np.zeros((3, len(new[0]), len(times)))
    strata, which = np.unique(strata, return_inverse=True)
    each = [curves.errors(m, *sample[1:], strata, times) for m, sample in enumerate(samples)]
    logs, variances, centres = (np.array(parts) for parts in zip(*each, strict=True))
    etas = np.array([np.nan_to_num(X) @ params for params, _, _ in samples])
    for part in chunks(len(X), centres[:, 0].size):
        values, shape = logs[:, which[part]] + etas[:, part, None], found[0, part].shape
        gradients = X[part, None] - centres[:, which[part]]
        pooled = inference.functions(
            np.nan_to_num(values).reshape(len(etas), -1),
            np.nan_to_num(gradients).reshape(len(etas), values[0].size, -1),
        )
        mean_gradients = np.nan_to_num(gradients).mean(axis=0).reshape(values[0].size, -1)
        baseline = np.nan_to_num(variances[:, which[part]]).mean(axis=0)
        # A contrast of zeros has no standard error either, but needs none.
        moves = np.nan_to_num(gradients).any(axis=(0, 3))
        se = np.where(moves, pooled.tested.se.reshape(shape), 0.0)
        # A term without weight adds nothing.
        if isinstance(inference, Inference) and inference.has_errors and pooled.union is None:
            lone = inference.rests_on_one(mean_gradients).reshape(shape)
            se = np.where(lone, np.nan, np.nan_to_num(se))
        found[0, part] = np.sqrt(se**2 + baseline)
        found[2, part] = (pooled.tested.value - pooled.value).reshape(shape)
        found[1, part] = np.where(np.isnan(pooled.df), np.inf, pooled.df).reshape(shape)
    return found


def with_limits(curves: pd.DataFrame, errors: Floats, alpha: float) -> pd.DataFrame:
    """Limits on the scale of the log cumulative hazard, which keeps them between 0 and 1."""
    values = curves.to_numpy()
    with np.errstate(over="ignore"):
        se, df, shrinkage = errors
        lowest, highest = Pooled(shrinkage, se, df, values * np.nan).interval(alpha)
        limits = {"ci_lower": values ** np.exp(highest), "ci_upper": values ** np.exp(lowest)}
    frames = {k: pd.DataFrame(v, curves.index, curves.columns) for k, v in limits.items()}
    return pd.concat({"survival": curves, **frames}, axis=1)


def curves_frame(found: Floats, longest: Floats, index: pd.Index, times: Floats) -> pd.DataFrame:
    """The curves, with warnings of those that the `longest` follow-up does not support."""
    if unknown := np.isnan(longest).sum():
        warn(
            f"The curve is NaN for {counted(unknown, 'row')} of {len(found):,} whose stratum "
            "is missing, new, or had no complete row."
        )
    if late := (longest < times.max() * (1 - 1e-9)).sum():
        warn(
            f"For {counted(late, 'row')}, some times lie beyond the longest follow-up, which "
            f"is {np.nanmin(longest):g} in the shortest stratum. The curve is held at its "
            "last value there, which overstates survival. Ask for earlier times."
        )
    return pd.DataFrame(found, index, pd.Index(times, name="time"))
