"""The distribution of the covariates, as an exported file holds it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..missing.covariates.distribution import Block, CovariateDistribution
from .file import as_lists, read_array, read_positions


def describe_distribution(distribution: CovariateDistribution) -> dict[str, Any]:
    """Return the entry "covariates" of a file."""
    entry = {
        "means": as_lists(distribution.means),
        "scales": as_lists(distribution.scales),
        "covariance": as_lists(distribution.covariance),
        "numeric": np.flatnonzero(distribution.is_numeric).tolist(),
        "bounds": as_lists(np.where(np.isinf(distribution.bounds), np.nan, distribution.bounds)),
        "blocks": [
            {
                "columns": block.columns.tolist(),
                "prototypes": as_lists(block.prototypes),
                "log_priors": as_lists(block.log_priors),
            }
            for block in distribution.blocks
        ],
    }
    if distribution.level_effects is not None:
        entry["effects"] = as_lists(distribution.level_effects)
    return entry


def read_distribution(
    entry: Mapping[str, Any], n_columns: int, n_absorbed_levels: int = 0
) -> CovariateDistribution:
    """Return the distribution of so many columns that an entry describes."""
    covariance = read_array(entry, "covariance", shape=(n_columns, n_columns))
    np.linalg.cholesky(covariance)  # This fails unless the matrix is positive definite.

    blocks = [_read_block(block, n_columns) for block in entry["blocks"]]
    if sorted(j for block in blocks for j in block.columns) != list(range(n_columns)):
        raise ValueError("its blocks do not hold each column once")

    bounds = read_array(entry, "bounds", shape=(2, n_columns), allow_nan=True)
    level_effects = None
    if n_absorbed_levels > 0:
        level_effects = read_array(entry, "effects", shape=(n_columns, n_absorbed_levels))
    return CovariateDistribution(
        means=read_array(entry, "means", shape=(n_columns,)),
        scales=read_array(entry, "scales", shape=(n_columns,)),
        covariance=covariance,
        is_numeric=np.isin(np.arange(n_columns), read_positions(entry["numeric"], n_columns)),
        bounds=np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds),
        blocks=blocks,
        level_effects=level_effects,
    )


def _read_block(entry: Mapping[str, Any], n_columns: int) -> Block:
    columns = read_positions(entry["columns"], n_columns)
    prototypes = read_array(entry, "prototypes", shape=(None, len(columns)))
    if prototypes.size == 0:
        raise ValueError("a block has no prototype")
    return Block(columns, prototypes, read_array(entry, "log_priors", shape=(len(prototypes),)))
