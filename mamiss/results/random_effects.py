"""A mixed model's random effects and their variances, as frames."""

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
    """Return a frame for each grouping, or a Series if there is only one random intercept."""
    terms = dataset.model.random_terms
    levels = [grouping.levels.set_names(list(grouping.columns)) for grouping in dataset.groupings]
    # Each effect ends in the zero of an unknown level, which is not shown.
    if len(terms) == 1 and terms[0].column is None:
        return pd.Series(effects[0][:-1], levels[0], name="intercept", copy=True)
    frames: dict[str, pd.DataFrame] = {}
    for term, values in zip(terms, effects, strict=True):
        frame = frames.setdefault(term.group, pd.DataFrame(index=levels[term.grouping]))
        frame[term.name] = values[:-1]
    return frames


def variance_table(model: ModelSpec, estimates: Sequence[Estimate]) -> pd.DataFrame | None:
    """The correlations are those of the averaged covariance matrix, so they agree with it."""
    if not isinstance(model, HasRandomEffects):
        return None
    nuisance = np.mean([estimate.nuisance for estimate in estimates], axis=0)
    (matrix, estimated), terms = model.random_covariance(nuisance), model.random_terms
    sizes = np.sqrt(matrix.diagonal())
    rows = [{"variance": size**2, "std": size} for size in sizes]
    for i, j in zip(*np.nonzero(np.tril(estimated, -1)), strict=True):
        ratio = matrix[i, j] / (sizes[i] * sizes[j]) if sizes[i] * sizes[j] else np.nan
        rows[i][f"corr {terms[j].name}"] = np.clip(ratio, -1, 1)
    labels = [(term.group, term.name) for term in terms]
    if model.capabilities.additive_errors:
        rows.append({"variance": nuisance[-1], "std": np.sqrt(nuisance[-1])})
        labels.append(("Residual", ""))
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(labels, names=["grouping", "effect"]))
