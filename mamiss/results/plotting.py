"""The plots of a model average, as methods of its results.

Each method collects the numbers to show, and `report.plots` draws them. A `Layout` carries the
user's choice of rows and names, and a `Canvas` the axes or the width of the figure.

A *term* is one summand of the formula, and may have several columns, as a categorical does. The
*leading* candidates are those with the most weight. *Balancing* weights the complete rows until
they stand for the incomplete ones too.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Floats, Ints
from ..exceptions import MamissError
from ..inference.candidates import CandidatePool
from ..inference.events import event_study
from ..inference.gaps import observed_and_imputed
from ..missing.ipw import default_predictors
from ..missing.propensity import fit_propensity
from ..report.labels import Leaders
from ..report.layout import Layout
from ..report.plots import estimates, gaps, grids
from ..report.plots.canvas import Canvas
from .regression import RegressionResults
from .summary import leading_candidates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlottedResults(RegressionResults):
    """The part of `ModelAverageResults` that draws plots."""

    # `ModelAverageResults` supplies these.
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
            The axes to draw on; by default, those of a new figure.
        top : int
            The most candidates to show, as far as the width allows.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            The width of a new figure, in inches. A journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_weights()
        """
        leaders = leading_candidates(self._pool, top)
        is_optional = ~self._pool.space.always
        layout = Layout(keep, drop, labels)
        return grids.plot_weights(leaders, is_optional, layout, Canvas(ax, width))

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

        The axis suits most of the slopes. One that is far larger or smaller is written out in
        figures.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on; by default, those of a new figure.
        top : int
            The most coefficients to show. Those with the most weight are kept.
        alpha : float
            The intervals have the level ``1 - alpha``.
        standardize : bool
            Show the effect of one standard deviation, so that units do not matter.
        eform : bool
            Show odds, rate or hazard ratios, on a log axis.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            The width of a new figure, in inches. A journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_coefficients(standardize=True)
        """
        pool = self._pool
        frame = self.summary_frame(alpha)
        is_slope = pool.space.term_of != pool.space.intercept

        leading = pool.leading(estimates.MOST_DOTS)
        weights_and_params = (pool.weights[leading], pool.params(leading))

        # The plot calls this only for the coefficients that it shows, which may be a few of many.
        column_stds = self._column_stds if standardize else None
        ratio_name = self._ratio_name() if eform else None
        return estimates.plot_coefficients(
            frame,
            is_slope,
            weights_and_params,
            column_stds,
            ratio_name,
            top,
            alpha,
            Layout(keep, drop, labels),
            Canvas(ax, width),
        )

    def _column_stds(self, coefficients: Ints) -> Floats:
        """Return the standard deviations of the observed values that the coefficients multiply."""
        dataset = self._setup.dataset
        columns = dataset.layout.columns[coefficients]
        return np.nanstd(dataset.design.with_gaps(columns), axis=0)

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
            The period that the others are measured from. By default it is the one without a
            coefficient.
        window : pair of periods, optional
            The first and the last period to draw.
        alpha : float
            The intervals have the level ``1 - alpha``.
        eform : bool
            Draw odds, rate or hazard ratios.
        ax : matplotlib Axes, optional
            The axes to draw on; by default, those of a new figure.
        labels : dict, optional
            A new name for the variable of time.
        width : float, optional
            The width of a new figure, in inches.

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
        by_period, time_name = event_study(
            self._setup, self._inference, self._identification, term, reference, window, alpha
        )
        ratio_name = self._ratio_name() if eform else None
        (x_label,) = Layout(labels=labels).readable([time_name])
        return estimates.plot_event_study(by_period, x_label, ratio_name, alpha, Canvas(ax, width))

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
            The axes to draw on; by default, those of a new figure.
        top : int
            The most candidates, and the most terms, to show.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            The width of a new figure, in inches. A journal's column is about 3.5.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> figure = res.plot_inclusion()
        """
        leaders = leading_candidates(self._pool, top)
        signs = self._term_signs(leaders)
        layout = Layout(keep, drop, labels)
        return grids.plot_inclusion(leaders, signs, self.importance, top, layout, Canvas(ax, width))

    def _term_signs(self, leaders: Leaders) -> Floats:
        """Return the sign of each term's coefficient in each leading candidate.

        Returns
        -------
        ndarray of shape (n_terms, n_leaders)
            The rows are the terms of `importance`. An entry is zero for a term with several
            columns, which has no single sign, and NaN for a term that the candidate lacks.
        """
        space = self._pool.space
        n_leaders = len(leaders.terms)
        params = self._pool.params(leaders.positions)

        # This marks the columns that are in use and make up a term by themselves.
        is_whole_term = space.live & (space.n_live_columns == 1)[space.term_of]
        signs: Floats = np.zeros(leaders.terms.shape)
        signs[:, space.term_of[is_whole_term]] = np.sign(params[:, is_whole_term])
        signs = np.where(leaders.terms, signs, np.nan)
        signs_by_term = signs.T[space.is_reported]

        # `importance` ends with the terms that were left out before fitting, which are in no
        # candidate.
        n_left_out = len(self.importance) - len(signs_by_term)
        return np.vstack([signs_by_term, np.full((n_left_out, n_leaders), np.nan)])

    def plot_imputations(
        self,
        ax: Axes | None = None,
        *,
        variables: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        width: float | None = None,
    ) -> Figure:
        """Draw the observed values of each incomplete variable beside its imputed ones.

        The two distributions may differ, if the gaps depend on other variables. Look for imputed
        values that could not be true.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on, which can show only a single variable.
        variables : str or list of str, optional
            The variables to show; by default, all that have gaps.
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
        table_with_gaps = dataset.used_table
        panels = observed_and_imputed(table_with_gaps, self._inference.completed, variables)
        if ax is not None and len(panels) > 1:
            raise MamissError(
                "One ax can show one variable. Name it in variables=, or leave ax out."
            )

        titles = Layout(labels=labels).readable(list(panels))
        titled_panels = list(zip(titles, panels.values(), strict=True))
        return gaps.plot_imputations(titled_panels, Canvas(ax, width))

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
            The axes to draw on; by default, those of a new figure.
        top : int
            The most columns to show. Those that differ most are kept.
        keep, drop, labels
            As in `summary`.
        width : float, optional
            The width of a new figure, in inches. A journal's column is about 3.5.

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
                "This fit balanced no rows: its strategy for gaps is "
                f"{self._setup.plan.strategy.label!r}. Fit data with gaps under missing='balance'."
            )
        layout = Layout(keep, drop, labels)
        return gaps.plot_balance(self.balance, top, layout, Canvas(ax, width))

    def plot_propensity(self, ax: Axes | None = None, *, width: float | None = None) -> Figure:
        """Draw the probabilities of being complete, for the complete and the incomplete rows.

        Balancing has separate odds for each pattern of gaps, and no single probability. So after it
        the plot shows the logit that ``missing="ipw"`` would fit, while its title describes the
        balancing weights.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on; by default, those of a new figure.
        width : float, optional
            The width of a new figure, in inches.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from mamiss import ModelAverage, datasets
        >>> data = datasets.wei2021(rng=0).data
        >>> figure = ModelAverage.from_formula("y ~ .", data).fit().plot_propensity()
        """
        dataset = self._setup.dataset
        is_complete = dataset.design.complete
        balancing = self._inference.estimates[0].sample.balancing

        if balancing is not None:
            X = default_predictors(dataset).X
            smooth_columns = penalty = None
            plain_logit = fit_propensity(X, is_complete, "logit", smooth_columns, penalty)
            probabilities = plain_logit.probabilities
            effective_rows = balancing.effective_rows
            max_row_weight = balancing.weights.max()
        elif self.propensity is not None:
            probabilities = self.propensity.probabilities.to_numpy()
            effective_rows = self.propensity.effective_sample_size
            max_row_weight = self.propensity.max_weight
        else:
            raise MamissError("This fit has no propensity model. Fit with missing='ipw'.")

        return gaps.plot_propensity(
            probabilities, is_complete, effective_rows, max_row_weight, Canvas(ax, width)
        )
