"""Choosing the kernel that fits a family's candidates."""

from __future__ import annotations

from ..arrays import Mask
from ..progress import stage
from .effects.fits import fit_absorbed
from .family import Family
from .fits import NO_HINTS, Fits, Hints
from .glm.fits import fit_glm
from .least_squares.fits import fit_linear
from .problem import Problem


def fit_family(
    family: Family, problem: Problem, mask: Mask, hints: Hints = NO_HINTS, cells: bool = False
) -> Fits:
    """Fit one candidate for each row of `mask` (candidates, columns); see `fit_linear`."""
    with stage("Candidates", len(mask)):
        if problem.effects is not None:
            return fit_absorbed(family, problem, mask)
        if family.linear:
            return fit_linear(problem, mask)
        return fit_glm(family, problem, mask, hints, cells)
