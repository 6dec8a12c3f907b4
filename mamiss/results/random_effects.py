"""A mixed model's random effects and their variances, as labelled tables.

A *grouping* is what follows the bar in ``(1 + x | firm)``. A *random term* is one effect of one
grouping, so that example has two: the intercept of each firm, and its slope on x.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..design.dataset import Dataset
from ..pipeline import Estimate
from ..spec.model import ModelSpec
from ..spec.protocols import HasRandomEffects


def effects_by_level(
    dataset: Dataset, effects: Sequence[Floats]
) -> pd.Series | dict[str, pd.DataFrame]:
    """Return a frame for each grouping, or a Series if there is only one random intercept.

    Parameters
    ----------
    dataset : Dataset
        The fitted data, which name the groupings and their levels.
    effects : list of ndarray of shape (n_levels + 1,)
        The effects of each random term. The last entry is the zero that an unknown level gets,
        and is not shown.
    """
    terms = dataset.model.random_terms
    levels = [grouping.levels.set_names(list(grouping.columns)) for grouping in dataset.groupings]

    is_single_intercept = len(terms) == 1 and terms[0].column is None
    if is_single_intercept:
        return pd.Series(effects[0][:-1], index=levels[0], name="intercept", copy=True)

    frames: dict[str, pd.DataFrame] = {}
    for term, term_effects in zip(terms, effects, strict=True):
        if term.group not in frames:
            frames[term.group] = pd.DataFrame(index=levels[term.grouping])
        frames[term.group][term.name] = term_effects[:-1]
    return frames


def variance_table(model: ModelSpec, estimates: Sequence[Estimate]) -> pd.DataFrame | None:
    """Return the variances and correlations of the random effects, or None if there are none.

    `estimates` holds the model average of each imputation, or the only one. The covariance matrix
    of the effects is averaged first, and the correlations are taken from that average, so that
    they agree with the variances. A linear model's residual variance comes last.
    """
    if not isinstance(model, HasRandomEffects):
        return None

    terms = model.random_terms
    variance_params = np.mean([estimate.nuisance for estimate in estimates], axis=0)
    covariance, is_estimated = model.random_covariance(variance_params)
    stds = np.sqrt(covariance.diagonal())

    labels = [(term.group, term.name) for term in terms]
    rows = [{"variance": std**2, "std": std} for std in stds]

    # Each term's row gets its correlations with the earlier terms.
    for later, earlier in np.argwhere(np.tril(is_estimated, k=-1)):
        std_product = stds[later] * stds[earlier]
        correlation = np.nan if std_product == 0 else covariance[later, earlier] / std_product
        rows[later][f"corr {terms[earlier].name}"] = np.clip(correlation, -1, 1)

    if model.capabilities.additive_errors:
        residual_variance = variance_params[-1]
        labels.append(("Residual", ""))
        rows.append({"variance": residual_variance, "std": np.sqrt(residual_variance)})

    index = pd.MultiIndex.from_tuples(labels, names=["grouping", "effect"])
    return pd.DataFrame(rows, index=index)
