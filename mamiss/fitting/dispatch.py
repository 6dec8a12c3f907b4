"""The choice of the kernel that fits the candidates of a linear or generalised linear model."""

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
    """Fit each candidate model on the rows where its own columns are observed.

    Parameters
    ----------
    family : Family
        The distribution and the link.
    problem : Problem
        The rows, with any fixed effects that are to be absorbed.
    mask : ndarray of shape (n_candidates, n_columns)
        The columns of each candidate.
    hints : Hints
        What the caller knows that may save work.
    cells : bool
        Whether the rows are the cells of a table of counts, so that a saturated GLM is allowed.
    """
    with stage("Candidates", len(mask)):
        if problem.effects is not None:
            return fit_absorbed(family, problem, mask)
        if family.linear:
            return fit_linear(problem, mask)
        return fit_glm(family, problem, mask, hints, cells)
