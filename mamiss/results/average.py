"""The results of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_count
from ..exceptions import MamissError, warn
from ..fitting.errors.sandwich import Covariance
from ..inference.calibrated import inference_of
from ..inference.gaps import completed_frame, missing_patterns
from ..inference.notes import footnotes
from ..inference.notes.diagnostics import diagnose
from ..inference.notes.fit_warnings import fit_warnings
from ..inference.refit import refit_candidate
from ..inference.replications import resample
from ..inference.roster import Roster, term_weights
from ..missing.ipw import Weighted
from ..pipeline import Estimate
from ..planning.resolve import Setup
from ..report import tables
from ..report.formats import Report
from . import summary
from .bootstrap import BootstrapResults
from .plotting import PlottedResults
from .propensity import Propensity


class ModelAverageResults(PlottedResults):
    """What `ModelAverage.fit` returns.

    Members are labelled with pandas, and the costly ones are computed on first use.
    Results can be pickled, for use with the same version of mamiss.

    Attributes
    ----------
    model : ModelAverage

    Examples
    --------
    The examples of the methods use this `res`.

    >>> from mamiss import ModelAverage, datasets
    >>> data = datasets.zhang2013(a=-1, rng=0).data
    >>> res = ModelAverage.from_formula("y ~ .", data).fit()
    >>> list(res.params.index)
    ['Intercept', 'x2', 'x3', 'x4']
    """

    def __init__(
        self,
        model: Any,
        setup: Setup,
        estimates: Sequence[Estimate],
        covariance: Covariance,
        se: str,
    ) -> None:
        super().__init__(model, setup, inference_of(setup.plan, estimates, covariance, se))
        self._covariance = covariance
        self._roster = Roster(setup.plan.space, estimates)
        self._warnings = fit_warnings(setup, self._inference, self._roster)
        for text in self._warnings:
            warn(text)

    @cached_property
    def weights(self) -> pd.Series:
        """The candidates' weights, labelled by right-hand side; means over imputations."""
        return pd.Series(self._roster.weights, self._roster.index, name="weight", copy=True)

    @cached_property
    def candidate_table(self) -> pd.DataFrame:
        """Each candidate's ``nobs``, ``columns``, ``criterion``, ``weight`` and ``status``.

        Over imputations there is also ``weight_sd``, and the likelihood may add its own
        parameters: ``alpha``, ``dispersion``, ``group_variance`` or ``residual_variance``.
        """
        return self._roster.table()

    @cached_property
    def candidate_params(self) -> pd.DataFrame:
        """Each candidate's coefficients: zero where absent, NaN if its fit failed."""
        roster = self._roster
        return pd.DataFrame(roster.params(np.arange(len(roster.terms))), roster.index, self._names)

    @cached_property
    def importance(self) -> pd.Series:
        """For each term but the intercept, the weight of the candidates that have it."""
        space = self._setup.plan.space
        shares = np.mean([term_weights(e, space) for e in self._inference.estimates], axis=0)
        shown = np.arange(len(shares)) != space.intercept
        return pd.Series(shares, space.names, name="importance")[shown]

    @cached_property
    def conditional_params(self) -> pd.Series:
        """Each coefficient averaged over only the candidates that estimate it."""
        inference = self._inference
        return self._series(
            inference.params / np.where(inference.excluded, np.nan, inference.inclusion)
        )

    @cached_property
    def diagnostics(self) -> pd.Series:
        """What was chosen, how the weights are spread, and which rows were used."""
        return diagnose(self._setup, self._roster)

    @property
    def _sampling(self) -> dict[str, str]:
        return summary.sampling_facts(self._setup, self.diagnostics)

    @cached_property
    def propensity(self) -> Propensity | None:
        """The model for the probability of being complete; None without IPW."""
        strategy, fitted = (
            self._setup.plan.strategy,
            self._inference.estimates[0].sample.propensity,
        )
        if fitted is None or not isinstance(strategy, Weighted):
            return None
        return Propensity(strategy, fitted, self._setup.dataset)

    @cached_property
    def imputations(self) -> list[pd.DataFrame] | None:
        """The model's variables in each completed data set; None without imputation.

        Rows whose response is missing and is not imputed are left out.
        """
        return [completed_frame(table) for table in self._inference.completed] or None

    @cached_property
    def fraction_missing_info(self) -> pd.Series | None:
        """Each coefficient's share of information lost; None without multiple imputation."""
        inference = self._inference
        return (
            self._series(inference.coefficients.missing_information) if inference.multiple else None
        )

    def candidate(self, label: str | int, *, imputation: int = 0) -> Any:
        """One candidate as statsmodels results, on its own rows and row weights.

        Parameters
        ----------
        label : str or int
            Its right-hand side, or its position in `weights`.
        imputation : int
            Which completed data set to use.

        Returns
        -------
        statsmodels OLS, WLS or GLM results
            Fitted on design columns; a linear model's offset is taken off the response.

        Examples
        --------
        >>> int(res.candidate("x2").nobs)
        100
        """
        roster = self._roster
        check_count("imputation", imputation, least=0)
        position = roster.position(label)
        holders = [i for i, places in enumerate(roster.places) if position in places]
        if imputation == 0 and self._setup.scarce:  # the caller may not know of the imputations
            imputation = holders[0]
        if imputation not in holders:
            raise MamissError(
                f"Imputation {imputation} does not have that candidate. Use one of {holders}."
            )
        own = int(np.argmax(roster.places[imputation] == position))
        estimate = roster.estimates[imputation]
        return refit_candidate(self._setup.dataset, estimate, own, self._covariance)

    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> Report:
        """What was fitted and why, the coefficients, the weights and any caveats.

        Parameters
        ----------
        alpha : float
        eform : bool
            Show odds ratios (logit link), rate ratios (log link) or hazard ratios.

        Returns
        -------
        statsmodels Summary
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
            ``tables[1]`` holds the coefficients alone.

        Examples
        --------
        >>> "Leading candidates" in res.summary().as_text()
        True
        """
        setup, inference, diagnostics = self._setup, self._inference, self.diagnostics
        frame, unlisted = tables.listed_rows(
            self.summary_frame(alpha, eform=eform), inference.excluded
        )
        coef = tables.ratio_name(setup.plan.scale) if eform else "coef"
        blocks = [
            summary.header(setup, inference, diagnostics),
            tables.coefficients(frame, alpha, coef, "t" if inference.student else "z"),
            *tables.patterns(missing_patterns(setup.dataset)),
            tables.leading(summary.leaders(self._roster, tables.LEADING)),
            summary.weight_diagnostics(diagnostics, self.propensity, self.fraction_missing_info),
        ]
        remarks = [*footnotes.remarks(setup, inference, diagnostics, alpha), *unlisted]
        remarks += [*setup.dataset.warnings, *self._warnings]
        return Report(blocks, tables.numbered(footnotes.choices(setup, diagnostics), remarks))

    def __repr__(self) -> str:
        plan = self._setup.plan
        return (
            f"<ModelAverageResults for {self.model.endog_names}: {len(self._roster.terms):,} "
            f"candidates, {plan.criterion.label} weights, missing={plan.strategy.label!r}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def bootstrap(
        self,
        reps: int = 999,
        *,
        groups: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample, and repeat propensities, imputation, screening, fits and weights.

        The coding of the terms and the automatic choices stay as they are. Ctrl-C
        cancels the remaining work and raises `KeyboardInterrupt`.

        Parameters
        ----------
        reps : int
        groups : array_like or str, optional
            Resample whole groups instead of rows; by default, any ``groups`` of the model, or
            those of its random intercept.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same draws for every `n_jobs`.
        n_jobs : int, optional
            The number of joblib workers; ``joblib.parallel_config`` applies.
        progress : bool, optional
            Show a progress bar; by default only if the work takes long.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> res.bootstrap(20, rng=1).draws.shape
        (20, 4)
        """
        structure = self._setup.dataset.design.structure
        by_row = groups is None and structure.groups is None
        matched = structure.strata is not None and self.nobs < 10 * self.diagnostics["n_strata"]
        if by_row and (structure.effects is not None or matched):
            warn(
                "This bootstrap resamples single rows, which overstates the errors when absorbed "
                "levels or strata have few rows. Give the model groups=, to resample whole levels."
            )
        elif by_row and self._inference.covariance.kind in ("cluster", "HAC"):
            warn(
                "The fit allows for dependence between rows, but this bootstrap resamples "
                "single rows. Pass groups= to resample clusters or blocks of time."
            )
        outcome = resample(self._setup, self._inference, reps, groups, rng, n_jobs, progress)
        return BootstrapResults(self, self._setup.plan, self._roster, outcome, self._sampling)
