"""Marginal effects and their plot, as methods of any results that can predict."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..fitting.rows import Successes
from ..inference.margins.averages import Margins
from ..inference.margins.curves import effect_curves
from ..planning.resolve import Setup
from ..progress import watched
from ..report.layout import Layout
from ..report.plots import estimates
from ..report.plots.canvas import Canvas
from .margins import MarginalEffects

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class EffectResults(ABC):
    """A base of the results, which supply these attributes."""

    model: Any
    _setup: Setup
    _margin_notes: Sequence[str] = ()

    @abstractmethod
    def _margins(self, subset: Any = None) -> Margins: ...

    @watched("Marginal effects")
    def get_margeff(
        self, variables: Any = None, at: Any = None, *, subset: Any = None
    ) -> MarginalEffects:
        """Average marginal effects on the predicted mean, by source variable.

        A number's effect is the derivative through every term that reads it, and a level's is
        its difference from the reference. They are averaged over the complete rows, with any
        inverse probabilities, sampling weights and trials, or over each completed data set.
        Standard errors follow the fit's `se`, by the delta method. An ordinal or multinomial model
        gives the effects on the chance of each level. An effect that needs an empty cell of an
        interaction, or that moves one of several collinear columns, is NaN.

        A flexible fit averages over the incomplete rows too, with their other gaps held as filled.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all.
        at : dict, "mean" or "median", optional
            Values to give some variables in every row. Or one row, with each number at its
            mean or median, and each categorical at its shares.
        subset : array_like or str, optional
            Average over these rows alone, such as the treated: a condition like
            ``"treated == 1"``, a boolean mask or column, or labels of the index. Each completed
            data set evaluates a condition on its own values. A mask that was built from an
            imputed variable is refused. The fit stays as it is.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> res.get_margeff(["x2"], at={"x3": 1.0}).margeff_se.shape
        (1,)
        """
        return MarginalEffects(self, variables, at, subset)

    @watched("Marginal effects")
    def plot_effect(
        self,
        variable: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the predicted mean against a variable, with its confidence band.

        Each point is the mean over the rows of `get_margeff`, with `variable` set to that value
        and the others as observed. A Cox model shows hazard ratios instead, to the variable's
        median or reference level.

        Parameters
        ----------
        variable : str
        by : str, optional
            Draw a curve for each of its levels or, for a number, its three quartiles.
        at : dict, optional
            Values at which to hold other variables.
        level : level or list of levels, optional
            An ordinal or multinomial model draws the chance of each level, or of only these.
        alpha : float
        ax : matplotlib Axes, optional
        labels : dict, optional
            Names for the variables and the response.
        width : float, optional
            Of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_effect("x2", by="x3")
        """
        margins, layout = self._margins(), Layout(labels=labels)
        curves, discrete = effect_curves(margins, variable, by, at, level, alpha)
        x, y, key = layout.readable([variable, self.model.endog_names, by])
        ratio = self._setup.plan.model.capabilities.relative
        y = "share" if isinstance(self._setup.dataset.design.outcome, Successes) else y
        names = x, "Hazard ratio" if ratio else f"Predicted {y}", key
        if margins.responses:
            alone = f"Probability of {y} = {next(iter(curves))}"
            names = (
                x,
                "Probability" if len(curves) > 1 else alone,
                y + f"; {key}" * (by is not None),
            )
        return estimates.plot_effect(curves, names, discrete, ratio, Canvas(ax, width))
