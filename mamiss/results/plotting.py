"""The plots of a fit, as methods of its results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import MamissError
from ..inference.gaps import observed_and_imputed
from ..inference.roster import Roster
from ..report import imputations as imputation_plots
from ..report import plots
from . import summary
from .regression import RegressionResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlottedResults(RegressionResults):
    """A base of `ModelAverageResults`, which supplies these attributes."""

    _roster: Roster
    importance: Any
    propensity: Any

    def plot_weights(self, ax: Axes | None = None, *, top: int = 15) -> Figure:
        """Draw the weights of the leading candidates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        top : int
            The most candidates to show.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_weights()
        """
        return plots.plot_weights(summary.leaders(self._roster, top), ax)

    def plot_coefficients(
        self,
        ax: Axes | None = None,
        *,
        top: int = 25,
        alpha: float = 0.05,
        standardize: bool = False,
    ) -> Figure:
        """Draw the slopes and their intervals over the leading candidates' estimates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        top : int
            The most coefficients to show, by weight.
        alpha : float
        standardize : bool
            Show the effect of one standard deviation, so that units do not matter.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_coefficients(standardize=True)
        """
        design, roster = self._setup.dataset.design, self._roster
        chosen = roster.leading(plots.MOST_DOTS)
        return plots.plot_coefficients(
            self.summary_frame(alpha),
            roster.space.term_of != roster.space.intercept,
            (roster.weights[chosen], roster.params(chosen)),
            (lambda own: np.nanstd(design.with_gaps(own), axis=0)) if standardize else None,
            ax,
            top,
            alpha,
        )

    def plot_inclusion(self, ax: Axes | None = None, *, top: int = 25) -> Figure:
        """Draw a map of which terms the leading candidates have.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        top : int
            The most candidates, and the most terms, to show.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_inclusion()
        """
        space = self._roster.space
        terms = np.flatnonzero(np.arange(len(space.names)) != space.intercept)
        leaders = summary.leaders(self._roster, top)
        return plots.plot_inclusion(leaders, terms, self.importance, ax, top)

    def plot_imputations(
        self, ax: Axes | None = None, *, variables: str | Sequence[str] | None = None
    ) -> Figure:
        """Draw the observed values of each incomplete variable beside its imputed ones.

        They may differ, if the gaps depend on other variables. Look for imputed values
        that could not be true.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            For a single variable.
        variables : str or list of str, optional
            By default all that have gaps.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.zhang2013(rng=0).data
        >>> model = ModelAverage.from_formula("y ~ .", data, missing="impute")
        >>> len(model.fit(rng=0).plot_imputations().axes)
        2
        """
        dataset = self._setup.dataset
        panels = observed_and_imputed(
            dataset.table.take(dataset.used), self._inference.completed, variables
        )
        if ax is not None and len(panels) > 1:
            raise MamissError(
                "One ax can show one variable. Name it in variables=, or leave ax out."
            )
        return imputation_plots.plot_imputations(panels, ax)

    def plot_propensity(self, ax: Axes | None = None) -> Figure:
        """Draw how the probabilities of complete and incomplete rows overlap.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.wei2021(rng=0).data
        >>> figure = ModelAverage.from_formula("y ~ .", data).fit().plot_propensity()
        """
        fitted = self.propensity
        if fitted is None:
            raise MamissError("This fit has no propensity model. Fit with missing='ipw'.")
        return plots.plot_propensity(
            fitted.probabilities,
            fitted.complete.to_numpy(),
            fitted.effective_sample_size,
            fitted.max_weight,
            ax,
        )
