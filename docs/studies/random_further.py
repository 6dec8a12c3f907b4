"""The study of random analyses, for levels, delayed entry, instruments and stratified surveys."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from analyses import FURTHER
from lab import Lab
from random_analyses import random_analysis, tabulated

ANALYSES = 400
FACTORS = ["all", "model", "rows", "gaps"]


def random_further(rng: np.random.Generator) -> list[dict[str, Any]]:
    return random_analysis(rng, FURTHER)


def run(lab: Lab) -> None:
    draws = pd.DataFrame([row for rows in lab.repeat(random_further, ANALYSES) for row in rows])
    lab.tables["random_further"] = tabulated(draws[draws["factor"].isin(FACTORS)])
