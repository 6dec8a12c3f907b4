"""Read the options `cov_type` and `cov_kwds`, which choose the covariance of each candidate.

They are spelled as in statsmodels. The result is a checked `Covariance`, which holds any cluster
labels as integer codes. Nothing is computed here; `fitting/errors/` does that after the fits.

If `cov_type` is left out, the errors are clustered by the model's ``groups`` if it has any. Failing
that they are HC0 if the rows are weighted, and classical ("nonrobust") otherwise.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..checks import check_choice, check_count, listing
from ..design.dataset import Dataset
from ..design.groups import group_codes
from ..design.structure import Structure
from ..exceptions import MamissError
from ..fitting.errors.covariance import KINDS, Covariance
from ..missing.sample import Strategy
from ..spec.capabilities import Option
from .combinations import check_options

# The keys that `cov_kwds` may have for each `cov_type`, of which the first is required. The other
# types take none.
_VALID_KEYWORDS = {
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}
# This is a round figure, far above ordinary use, so that a mistyped number of lags is refused.
_MAX_LAGS = 100_000


def read_covariance(
    cov_type: Any, cov_kwds: Any, dataset: Dataset, strategy: Strategy
) -> Covariance:
    """Return the candidates' covariance, from the options of `fit` and of the model."""
    structure = dataset.design.structure
    if structure.survey is None:
        covariance = _chosen_covariance(cov_type, cov_kwds, dataset, strategy)
    else:
        covariance = _survey_design_covariance(cov_type, cov_kwds, structure)
    return replace(covariance, default=cov_type is None)


def _survey_design_covariance(cov_type: Any, cov_kwds: Any, structure: Structure) -> Covariance:
    """Return the covariance of a survey with strata or a finite population, which has no choice."""
    if structure.groups is None:
        covariance = Covariance(kind="HC0", survey=structure.survey)
    else:
        covariance = Covariance(
            kind="cluster", groups=structure.groups[:, None], grouped=True, survey=structure.survey
        )

    if cov_type not in (None, covariance.kind) or cov_kwds:
        raise MamissError(
            "With strata= or fpc=, the survey's design sets the covariance. Leave cov_type and "
            "cov_kwds out, and name any sampling units in groups=."
        )
    return covariance


def _chosen_covariance(
    cov_type: Any, cov_kwds: Any, dataset: Dataset, strategy: Strategy
) -> Covariance:
    """Return the covariance that the user asked for, or else the default."""
    structure = dataset.design.structure
    kind = _read_kind(cov_type, dataset, strategy)
    keywords = _read_keywords(cov_kwds, kind, has_model_groups=structure.groups is not None)

    if kind == "cluster" and "groups" not in keywords:
        return _clustered_by_model_groups(keywords, dataset)
    if kind == "cluster":
        return Covariance(
            kind=kind,
            keywords={"use_correction": _uses_correction(keywords, dataset)},
            groups=_cluster_codes(keywords["groups"], dataset, strategy),
        )
    if cov_type is None and structure.sample_weights is not None:
        # As in R's svyglm, the sandwich is multiplied by n / (n - 1) for the n sampled rows, which
        # include those that the fit leaves out.
        return Covariance(kind=kind, units=len(dataset.index))
    if kind == "HAC":
        return Covariance(kind=kind, keywords=_hac_keywords(keywords))
    return Covariance(kind=kind)


def _read_kind(cov_type: Any, dataset: Dataset, strategy: Strategy) -> str:
    """Return the checked `cov_type` in its standard spelling, or the default if it is None."""
    has_sample_weights = dataset.design.structure.sample_weights is not None
    needs_sandwich = strategy.needs_sandwich or has_sample_weights

    if cov_type is not None:
        kind_of_lower_case = {kind.lower(): kind for kind in KINDS}
        kind = kind_of_lower_case.get(str(cov_type).lower(), cov_type)
    elif dataset.groups is not None:
        kind = "cluster"
    elif needs_sandwich:
        kind = "HC0"
    else:
        kind = "nonrobust"
    check_choice("cov_type", kind, KINDS)
    check_options(dataset.model, Option.among(kind))

    if kind == "nonrobust" and has_sample_weights:
        raise MamissError(
            "cov_type='nonrobust' is invalid with sample_weights, which weights the rows. Leave "
            "cov_type out."
        )
    if kind == "nonrobust" and strategy.needs_sandwich:
        raise MamissError(
            f"cov_type='nonrobust' is invalid under missing={strategy.label!r}, which weights the "
            "rows. Leave cov_type out, or use missing='impute' or 'available'."
        )
    return kind


def _read_keywords(cov_kwds: Any, kind: str, has_model_groups: bool) -> dict[str, Any]:
    """Return `cov_kwds` as a dict, or refuse it if a key is unknown or a required one is absent."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise MamissError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    keywords = dict(cov_kwds) if cov_kwds else {}

    if kind not in _VALID_KEYWORDS:
        if keywords:
            raise MamissError(
                f"cov_kwds has the keys [{listing(keywords)}], but cov_type={kind!r} takes none. "
                "Leave cov_kwds out, or use cov_type='cluster' or 'HAC'."
            )
        return keywords

    required_key, *optional_keys = _VALID_KEYWORDS[kind]
    has_unknown_key = any(key not in _VALID_KEYWORDS[kind] for key in keywords)
    can_use_model_groups = kind == "cluster" and has_model_groups
    lacks_required_key = required_key not in keywords and not can_use_model_groups
    if has_unknown_key or lacks_required_key:
        contents = f"has the keys [{listing(keywords)}]" if keywords else "is empty"
        raise MamissError(
            f"cov_kwds {contents}, but cov_type={kind!r} needs {required_key!r} and may have "
            f"{listing(optional_keys)}. Correct cov_kwds or cov_type."
        )
    return keywords


def _uses_correction(keywords: Mapping[str, Any], dataset: Dataset) -> bool:
    """Return whether clustered errors get a small-sample factor."""
    if "use_correction" in keywords:
        return bool(keywords["use_correction"])
    has_sample_weights = dataset.design.structure.sample_weights is not None
    return has_sample_weights or dataset.model.capabilities.corrects_clusters


def _clustered_by_model_groups(keywords: Mapping[str, Any], dataset: Dataset) -> Covariance:
    """Return the covariance that is clustered by the model's own groups."""
    structure = dataset.design.structure
    use_correction = _uses_correction(keywords, dataset)

    # With sampling weights, the small-sample factor is G / (G - 1) for the G groups that were
    # sampled, in place of statsmodels' factor.
    n_sampled_groups = None
    if structure.sample_weights is not None and use_correction:
        use_correction = False
        if dataset.groups is not None:
            n_sampled_groups = len(dataset.groups.levels)

    assert structure.groups is not None
    return Covariance(
        kind="cluster",
        keywords={"use_correction": use_correction},
        groups=structure.groups[:, None],
        grouped=True,
        units=n_sampled_groups,
    )


def _cluster_codes(groups: Any, dataset: Dataset, strategy: Strategy) -> Ints:
    """Return ``cov_kwds["groups"]`` as integer codes, of shape (n_rows, 1) or (n_rows, 2)."""
    needs_label = strategy.reached_rows(dataset.design)  # the rows that can enter a fit
    codes = [
        group_codes(labels, dataset.source, dataset.used_rows, needs_label, "cov_kwds['groups']")
        for labels in _label_sets(groups)
    ]
    return np.column_stack(codes)


def _label_sets(groups: Any) -> list[Any]:
    """Split ``cov_kwds["groups"]`` into the labels of one-way or two-way clustering."""
    if isinstance(groups, pd.DataFrame):
        label_sets = [groups.iloc[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        label_sets = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) <= 2:
        label_sets = list(groups)
    else:  # the name of a column, or one label for each row
        label_sets = [groups]

    if len(label_sets) not in (1, 2):
        raise MamissError("cov_kwds['groups'] must give one or two sets of cluster labels.")
    return label_sets


def _hac_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the checked options of HAC errors, with the kernel as a function."""
    from statsmodels.stats.sandwich_covariance import kernel_dict

    if keywords["maxlags"] is not None:
        check_count("cov_kwds['maxlags']", keywords["maxlags"], least=0, most=_MAX_LAGS)

    # statsmodels accepts the kernel under either name.
    kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
    if not callable(kernel):
        check_choice("HAC kernel", kernel, kernel_dict, also=", or a function of the lags")
        kernel = kernel_dict[kernel]
    return {
        "maxlags": keywords["maxlags"],
        "weights_func": kernel,
        "use_correction": keywords.get("use_correction", False),
    }
