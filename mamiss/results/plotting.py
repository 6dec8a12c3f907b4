"""The plots of a fit, as methods of its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import MamissError
from ..inference.candidates import CandidatePool
from ..inference.events import event_study
from ..inference.gaps import observed_and_imputed
from ..missing.ipw import default_predictors
from ..missing.propensity import fit_propensity
from ..report.layout import Layout
from ..report.plots import estimates, gaps, grids
from ..report.plots.canvas import Canvas
from ..report.tables import ratio_name
from . import summary
from .regression import RegressionResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlottedResults(RegressionResults):
    """A base of `ModelAverageResults`, which supplies these attributes."""

    _pool: CandidatePool
    importance: Any
    propensity: Any
    balance: Any

    def plot_weights(
        self,
        ax: Axes | None = None,
        *,
        top: int = 15,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the weights of the leading candidates, over a grid of their optional terms.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        top : int
            The most candidates to show, as far as the width allows.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            Of a new figure, in inches; a journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_weights()
        """
        leaders, optional = summary.leaders(self._pool, top), ~self._pool.space.always
        return grids.plot_weights(leaders, optional, Layout(keep, drop, labels), Canvas(ax, width))

    def plot_coefficients(
        self,
        ax: Axes | None = None,
        *,
        top: int = 25,
        alpha: float = 0.05,
        standardize: bool = False,
        eform: bool = False,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the slopes and their intervals over the leading candidates' estimates.

        The axis suits most of them. One that is far larger or smaller is written out in figures.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        top : int
            The most coefficients to show, by weight.
        alpha : float
        standardize : bool
            Show the effect of one standard deviation, so that units do not matter.
        eform : bool
            Show odds, rate or hazard ratios, on a log axis.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            Of a new figure, in inches; a journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_coefficients(standardize=True)
        """
        design, pool = self._setup.dataset.design, self._pool
        chosen, of = pool.leading(estimates.MOST_DOTS), self._setup.dataset.layout.columns
        return estimates.plot_coefficients(
            self.summary_frame(alpha),
            pool.space.term_of != pool.space.intercept,
            (pool.weights[chosen], pool.params(chosen)),
            (lambda columns: np.nanstd(design.with_gaps(of[columns]), axis=0))
            if standardize
            else None,
            ratio_name(self._setup.plan.model.response_scale.of_coefficients) if eform else None,
            top,
            alpha,
            Layout(keep, drop, labels),
            Canvas(ax, width),
        )

    def plot_event_study(
        self,
        term: str | Mapping[str, float] | None = None,
        *,
        reference: Any = None,
        window: tuple[Any, Any] | None = None,
        alpha: float = 0.05,
        eform: bool = False,
        ax: Axes | None = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw a coefficient for each period, with time along the horizontal axis.

        The reference period is a hollow point at zero. The intervals follow the fit's `se`.

        Parameters
        ----------
        term : str or dict, optional
            A term with a categorical of the periods, such as ``C(event_time, Treatment(-1))``, or
            that categorical's variable. It may be left out if the formula has only one such term.
            For dummies of your own, give a dict from their names to their periods.
        reference : period, optional
            The one that the others are measured from. By default it is the one without a
            coefficient.
        window : pair of periods, optional
            The first and the last to draw.
        alpha : float
        eform : bool
            Draw odds, rate or hazard ratios.
        ax : matplotlib Axes, optional
        labels : dict, optional
            A new name for the time.
        width : float, optional
            Of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage
        >>> data = {"t": [-1, 0, 1] * 4, "y": [1, 2, 4, 0, 3, 3, 2, 2, 5, 1, 4, 4]}
        >>> events = ModelAverage.from_formula("y ~ C(t)", data, always="C(t)").fit()
        >>> figure = events.plot_event_study()
        """
        frame, time = event_study(
            self._setup, self._inference, self._identification, term, reference, window, alpha
        )
        ratio = ratio_name(self._setup.plan.model.response_scale.of_coefficients) if eform else None
        (name,) = Layout(labels=labels).readable([time])
        return estimates.plot_event_study(frame, name, ratio, alpha, Canvas(ax, width))

    def plot_inclusion(
        self,
        ax: Axes | None = None,
        *,
        top: int = 25,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw a map of the leading candidates' terms, coloured by the sign of their coefficients.

        Each candidate is a column, as wide as its weight.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        top : int
            The most candidates, and the most terms, to show.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            Of a new figure, in inches; a journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_inclusion()
        """
        leaders, space = summary.leaders(self._pool, top), self._pool.space
        signs, single = (
            np.zeros(leaders.terms.shape),
            space.live & (space.widths == 1)[space.term_of],
        )
        signs[:, space.term_of[single]] = np.sign(self._pool.params(leaders.positions)[:, single])
        signs = np.where(leaders.terms, signs, np.nan).T[space.shown]
        left_out = np.full((len(self.importance) - len(signs), signs.shape[1]), np.nan)
        signs = np.vstack([signs, left_out])
        return grids.plot_inclusion(
            leaders, signs, self.importance, top, Layout(keep, drop, labels), Canvas(ax, width)
        )

    def plot_imputations(
        self,
        ax: Axes | None = None,
        *,
        variables: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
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
        labels, width
            As in `plot_weights`.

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
        named = zip(Layout(labels=labels).readable(list(panels)), panels.values(), strict=True)
        return gaps.plot_imputations(list(named), Canvas(ax, width))

    def plot_balance(
        self,
        ax: Axes | None = None,
        *,
        top: int = 25,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw how far the complete rows lie from all the rows, before and after weighting.

        Each row of the plot is a difference of means in standard deviations, as in `balance`.
        After weighting, all should be near zero.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        top : int
            The most columns to show; those that differ most are kept.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            Of a new figure, in inches; a journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.zhang2013(rng=0).data
        >>> model = ModelAverage.from_formula("y ~ .", data, missing="balance")
        >>> figure = model.fit().plot_balance()
        """
        if self.balance is None:
            raise MamissError(
                f"This fit balanced no rows: its strategy for gaps is "
                f"{self._setup.plan.strategy.label!r}. Fit data with gaps under missing='balance'."
            )
        return gaps.plot_balance(self.balance, top, Layout(keep, drop, labels), Canvas(ax, width))

    def plot_propensity(self, ax: Axes | None = None, *, width: float | None = None) -> Figure:
        """Draw how the probabilities of complete and incomplete rows overlap.

        Balancing has odds for each pattern, and no one probability. So after it the plot shows the
        logit that ``missing="ipw"`` would fit, under the title of the balancing weights.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        width : float, optional
            Of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.wei2021(rng=0).data
        >>> figure = ModelAverage.from_formula("y ~ .", data).fit().plot_propensity()
        """
        dataset, balancing = self._setup.dataset, self._inference.estimates[0].sample.balancing
        complete = dataset.design.complete
        if balancing is not None:
            predictors = default_predictors(dataset).X
            chances = fit_propensity(predictors, complete, "logit", None, None).probabilities
            size, largest = balancing.effective_rows, balancing.weights.max()
        elif self.propensity is not None:
            chances = self.propensity.probabilities.to_numpy()
            size, largest = self.propensity.effective_sample_size, self.propensity.max_weight
        else:
            raise MamissError("This fit has no propensity model. Fit with missing='ipw'.")
        return gaps.plot_propensity(chances, complete, size, largest, Canvas(ax, width))
