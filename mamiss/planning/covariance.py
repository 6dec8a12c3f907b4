"""Reading `cov_type`, `cov_kwds` and group labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_choice, check_count, listing
from ..design.dataset import Dataset
from ..design.groups import group_codes
from ..design.structure import Structure
from ..exceptions import MamissError
from ..fitting.errors.covariance import KINDS, Covariance
from ..missing.sample import Strategy
from ..spec.capabilities import Option
from .combinations import check_options

_KEYWORDS = {
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}


def read_covariance(
    cov_type: Any, cov_kwds: Any, dataset: Dataset, strategy: Strategy
) -> Covariance:
    """Return the candidates' covariance, from the options of `fit` and of the model."""
    return replace(_read(cov_type, cov_kwds, dataset, strategy), default=cov_type is None)


def _read(cov_type: Any, cov_kwds: Any, dataset: Dataset, strategy: Strategy) -> Covariance:
    structure, kind = dataset.design.structure, cov_type
    survey = structure.sample_weights is not None
    if structure.survey is not None:
        return _of_design(cov_type, cov_kwds, structure)
    if kind is None:
        kind = "HC0" if strategy.sandwich or survey else "nonrobust"
        kind = kind if dataset.groups is None else "cluster"
    kind = {k.lower(): k for k in KINDS}.get(str(kind).lower(), kind)
    check_choice("cov_type", kind, KINDS)
    check_options(dataset.model, Option.among(kind))
    if kind == "nonrobust" and (strategy.sandwich or survey):
        cause = "with sample_weights" if survey else f"under missing={strategy.label!r}"
        raise MamissError(
            f"cov_type='nonrobust' is invalid {cause}, which weights the rows. Leave cov_type out"
            + ("." if survey else ", or use missing='impute' or 'available'.")
        )
    if not isinstance(cov_kwds, Mapping | None):
        raise MamissError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    keywords, valid = dict(cov_kwds or {}), _KEYWORDS.get(kind, ())
    unknown = [key for key in keywords if key not in valid]
    grouped = kind == "cluster" and structure.groups is not None and "groups" not in keywords
    if unknown or (valid and valid[0] not in keywords and not grouped):
        takes = f"needs {valid[0]!r} and may have {listing(valid[1:])}" if valid else "takes none"
        raise MamissError(
            f"cov_kwds has [{listing(keywords)}], but cov_type={kind!r} {takes}. "
            "Correct cov_kwds or cov_type."
        )
    corrected = keywords.get(
        "use_correction", survey or dataset.model.capabilities.corrects_clusters
    )
    if grouped:
        assert structure.groups is not None
        units = len(dataset.groups.levels) if survey and corrected and dataset.groups else None
        correction = {"use_correction": corrected and not survey}
        return Covariance(kind, correction, structure.groups[:, None], True, units)
    if survey and cov_type is None:  # as in svyglm, the rows left out were sampled too
        return Covariance(kind, units=len(dataset.index))
    if kind == "cluster":
        reached = strategy.reached(dataset.design)
        groups = [
            group_codes(labels, dataset.source, dataset.used, reached, "cov_kwds['groups']")
            for labels in _dimensions(keywords["groups"])
        ]
        correction = {"use_correction": corrected}
        return Covariance(kind, correction, np.column_stack(groups))
    return Covariance(kind, _hac_keywords(keywords) if kind == "HAC" else {})


def _of_design(cov_type: Any, cov_kwds: Any, structure: Structure) -> Covariance:
    groups = None if structure.groups is None else structure.groups[:, None]
    kind = "HC0" if groups is None else "cluster"
    if cov_type not in (None, kind) or cov_kwds:
        raise MamissError(
            "With strata= or fpc=, the survey's design sets the covariance. Leave cov_type and "
            "cov_kwds out, and name any sampling units in groups=."
        )
    return Covariance(kind, {}, groups, groups is not None, survey=structure.survey)


def _dimensions(groups: Any) -> list[Any]:
    """One or two sets of cluster labels."""
    if isinstance(groups, pd.DataFrame):
        groups = [groups.iloc[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = list(groups.T)
    elif not (isinstance(groups, list | tuple) and len(groups) <= 2):
        groups = [groups]
    if len(groups) not in (1, 2):
        raise MamissError("cov_kwds['groups'] must give one or two sets of cluster labels.")
    return list(groups)


def _hac_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    from statsmodels.stats.sandwich_covariance import kernel_dict

    if keywords["maxlags"] is not None:
        check_count("cov_kwds['maxlags']", keywords["maxlags"], least=0, most=100_000)
    kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
    if not callable(kernel):
        check_choice("HAC kernel", kernel, kernel_dict, ", or a function of the lags")
        kernel = kernel_dict[kernel]
    return {
        "maxlags": keywords["maxlags"],
        "weights_func": kernel,
        "use_correction": keywords.get("use_correction", False),
    }
