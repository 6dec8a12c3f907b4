"""The kinds of model that there are."""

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

# The first that claims a formula has it. The tests run their common checks on each.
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
    """The model that a formula and the user's `family` ask for."""
    others = [name for kind in MODELS for name in kind.families]
    if not (isinstance(family, str) and family in others):
        read_family(family, others)  # so that the kinds see only families that exist
    return next(filter(None, (kind.claim(formula, family, frame) for kind in MODELS)))
