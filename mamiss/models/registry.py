"""The list of the kinds of model, and the choice among them for the user's formula and family.

An exported file names its kind here too, so that its predictions can be scored without the fit.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import pandas as pd
from statsmodels.genmod import families

from ..exceptions import MamissError
from ..fitting.family import Family
from ..formula.code.factors import Factor
from ..formula.grammar.terms import Formula
from ..formula.portable.vocabulary import evaluate_constant, literal
from ..spec.model import ModelSpec
from ..spec.response import Response
from ..spec.scale import LevelScale, ResponseScale
from .categorical.base import CategoricalModel
from .categorical.response import LevelResponse
from .cox.model import Cox
from .cox.response import SurvivalResponse
from .glm.base import read_family
from .glm.model import GLM
from .glm.negative_binomial import NegativeBinomial
from .glm.quasi import Quasi
from .glm.response import FamilyResponse
from .mixed.general.model import RandomEffects
from .mixed.model import RandomIntercept
from .multinomial.model import Multinomial
from .ordinal.model import Ordinal
from .two_stage.model import TwoStage

# The order matters: the first kind that claims a formula is used, and the GLM claims any. The tests
# run their common checks on every kind that is listed here.
MODELS: tuple[type[ModelSpec], ...] = (
    TwoStage,
    Cox,
    Ordinal,
    Multinomial,
    RandomIntercept,
    RandomEffects,
    NegativeBinomial,
    Quasi,
    GLM,
)

# The families that a file may name, each with the parameters that its deviance depends on.
_STORED_FAMILIES = {
    "Gaussian": (),
    "Binomial": (),
    "Poisson": (),
    "Gamma": (),
    "InverseGaussian": (),
    "NegativeBinomial": ("alpha",),
    "Tweedie": ("var_power",),
}


def model_for(formula: Formula, family: Any, frame: pd.DataFrame) -> ModelSpec:
    """Return the model that a formula and the user's `family` ask for."""
    non_glm_families = [name for kind in MODELS for name in kind.families]
    is_non_glm_family = isinstance(family, str) and family in non_glm_families
    if not is_non_glm_family:
        # This refuses an unknown family, so that the kinds see only families that exist.
        read_family(family, non_glm_families)

    claims = (kind.claim(formula, family, frame) for kind in MODELS)
    return next(model for model in claims if model is not None)


def describe_scoring(model: ModelSpec, response: Response) -> dict[str, Any]:
    """Return what a file must hold, beside its link and any levels, to score predictions."""
    entry: dict[str, Any] = {"remarks": list(model.score_remarks)}
    if isinstance(model, Cox):
        return entry | {"family": "Cox"}
    if isinstance(model, Ordinal | Multinomial):
        return entry | {"family": "levels"}

    source = None if model.family is None else model.family.source
    name = type(source).__name__
    is_known = name in _STORED_FAMILIES and type(source) is getattr(families, name)
    if not (is_known and isinstance(response, FamilyResponse)):
        raise MamissError(
            "A file holds no code, and so lacks the deviance of a family of your own. Validate the "
            "results instead."
        )

    entry["family"] = name
    entry["parameters"] = [float(getattr(source, key)) for key in _STORED_FAMILIES[name]]
    entry["trials"] = response.has_trials
    entry["fractions"] = isinstance(model, Quasi) and not model.holds_counts
    if response.success_level is not None:
        try:
            entry["success"] = literal(response.success_level)
        except (TypeError, ValueError):
            raise MamissError(
                "A file cannot hold the labels of this response. Convert them with .astype(str)."
            ) from None
    return entry


def restore_scoring(
    entry: Mapping[str, Any], scale: ResponseScale, factor: Factor
) -> tuple[ModelSpec, Response]:
    """Return a model that scores predictions as the described one does, and its response.

    `scale` is the file's response scale, and `factor` is the left-hand side of its formula.
    """
    name = entry["family"]
    model: ModelSpec
    response: Response
    if isinstance(scale, LevelScale) != (name == "levels") or scale.is_ratio != (name == "Cox"):
        raise ValueError("its family does not suit its predictions")

    if name == "Cox":
        model = Cox()
        response = SurvivalResponse(factor)
    elif isinstance(scale, LevelScale):
        response = LevelResponse(factor, scale.columns)
        level_model = cast(CategoricalModel, Ordinal("ordinal") if scale.ordered else Multinomial())
        level_model.link = scale.link
        model = level_model
    else:
        parameters = dict(zip(_STORED_FAMILIES[name], map(float, entry["parameters"]), strict=True))
        family = Family(getattr(families, name)(scale.link.source, check_link=False, **parameters))
        model = Quasi(family, is_automatic=True) if entry["fractions"] else GLM(family)
        success_level = evaluate_constant(entry["success"]) if "success" in entry else None
        response = FamilyResponse(factor, family, success_level, has_trials=bool(entry["trials"]))
    model.score_remarks = tuple(map(str, entry["remarks"]))
    return model, response
