"""Numerical kernels: functions from arrays to frozen dataclasses."""

from __future__ import annotations

from ..arrays import Mask
from .effects.fits import fit_absorbed
from .fits import Fits
from .glm import fit_glm
from .linear import fit_linear
from .problem import Problem


def fit(problem: Problem, mask: Mask) -> Fits:
    """Fit one candidate for each row of `mask`, shape (candidates, columns)."""
    if problem.effects is not None:
        return fit_absorbed(problem, mask)
    return (fit_linear if problem.family.linear else fit_glm)(problem, mask)
