"""The list of the kinds of model, and the choice among them for the user's formula and family."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..formula.grammar.terms import Formula
from ..spec.model import ModelSpec
from .cox.model import Cox
from .glm.base import read_family
from .glm.model import GLM
from .glm.negative_binomial import NegativeBinomial
from .glm.quasi import Quasi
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


def model_for(formula: Formula, family: Any, frame: pd.DataFrame) -> ModelSpec:
    """Return the model that a formula and the user's `family` ask for."""
    non_glm_families = [name for kind in MODELS for name in kind.families]
    is_non_glm_family = isinstance(family, str) and family in non_glm_families
    if not is_non_glm_family:
        # This refuses an unknown family, so that the kinds see only families that exist.
        read_family(family, non_glm_families)

    claims = (kind.claim(formula, family, frame) for kind in MODELS)
    return next(model for model in claims if model is not None)
