"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import check_count
from ..exceptions import MamissError, warn
from ..inference.bootstrap.replications import resample
from ..inference.candidates import CandidatePool, term_weights
from ..inference.errors.calibrated import (
    Calibrated,
    Withheld,
    calibration_of,
    inference_of,
    require_union,
)
from ..inference.errors.precision import median_gain, precision_gains
from ..inference.gaps import completed_frame, missing_patterns
from ..inference.instruments import first_stage, interval_remarks, weak_instruments
from ..inference.margins.averages import Margins
from ..inference.notes import footnotes
from ..inference.notes.diagnostics import diagnose
from ..inference.notes.fit_warnings import fit_warnings
from ..inference.refit import refit_candidate
from ..inference.top import top_set
from ..missing.balancing.overlap import balance_table
from ..missing.ipw import InverseProbability
from ..pipeline import Estimate
from ..planning.resolve import Setup
from ..progress import stage, watched
from ..report import tables
from ..report.formats import Report
from ..report.layout import Layout
from . import summary
from .bootstrap import BootstrapResults, InstrumentedBootstrap
from .column import Column, method_of, starred, usual_facts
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
        se: str,
        known: Sequence[str] = (),
    ) -> None:
        super().__init__(model, setup, inference_of(setup.plan, estimates, setup.covariance, se))
        if se == "calibrated":
            require_union(self._inference)
        self._se = se
        self._pool = CandidatePool(setup.plan.space, estimates)
        self._warnings = fit_warnings(setup, self._inference, self._pool, self._identification)
        self._first_stage = first_stage(setup, self._inference)
        self._warnings += weak_instruments(self._first_stage, self._inference)
        for text in self._warnings:
            if text not in known:
                warn(text)

    @cached_property
    def weights(self) -> pd.Series:
        """The candidates' weights, labelled by right-hand side; means over imputations."""
        return pd.Series(self._pool.weights, self._pool.index, name="weight", copy=True)

    @cached_property
    def candidate_table(self) -> pd.DataFrame:
        """Each candidate's ``nobs``, ``columns``, ``criterion``, ``weight`` and ``status``.

        ``delta`` is the criterion less the lowest, ``loglike`` the log-likelihood on the
        candidate's own rows, and ``cumulative_weight`` the running sum in order of falling weight.

        Over imputations, an information criterion is pooled so that it gives the mean weights.
        There is then also ``weight_sd``, and the likelihood may add its own
        parameters: ``alpha``, ``dispersion``, ``group_variance`` or ``residual_variance``.
        """
        return self._pool.table()

    @cached_property
    def candidate_params(self) -> pd.DataFrame:
        """Each candidate's coefficients: zero where absent, NaN if its fit failed."""
        pool = self._pool
        return pd.DataFrame(pool.params(np.arange(len(pool.terms))), pool.index, self._names)

    @cached_property
    def importance(self) -> pd.Series:
        """For each term but the intercept, the weight of the candidates that have it."""
        space = self._setup.plan.space
        shares = np.mean([term_weights(e, space) for e in self._inference.estimates], axis=0)
        importance = pd.Series(shares, space.names, name="importance")[space.shown]
        return importance.reindex([*importance.index, *self._setup.terms_left_out], fill_value=0.0)

    @cached_property
    def conditional_params(self) -> pd.Series:
        """Each coefficient averaged over only the candidates that estimate it."""
        return self._series(self._inference.conditional_params).mask(self._identification.lacking)

    @cached_property
    @watched("Standard errors")
    def conditional_bse(self) -> pd.Series:
        """The standard errors of `conditional_params`, by the fit's `se` formula."""
        return self._series(self._inference.conditional_se).mask(self._identification.lacking)

    @cached_property
    @watched("Summarising")
    def diagnostics(self) -> pd.Series:
        """What was chosen, how the weights are spread, and which rows were used."""
        gain = {"precision_gain": median_gain(self._setup, self._precision_gains)}
        return diagnose(self._setup, self._pool, self._first_stage | gain)

    @property
    def _sampling(self) -> dict[str, str]:
        return summary.sampling_facts(self._setup, self.diagnostics)

    @cached_property
    def _calibration(self) -> Calibrated | Withheld:
        return calibration_of(self._setup.plan, self._inference)

    @cached_property
    def _precision_gains(self) -> Floats | None:
        strategy = self._setup.plan.strategy
        if not (strategy.balances or strategy.imputes):
            return None
        return precision_gains(self._setup, self._calibration)

    @cached_property
    def balance(self) -> pd.DataFrame | None:
        """How far the complete rows lie from all the rows, by column; None without balancing.

        ``before`` and ``after`` are differences of means without and with the weights, in standard
        deviations. A column with gaps is compared with all the rows that have it.
        """
        balancing = self._inference.estimates[0].sample.balancing
        return None if balancing is None else balance_table(self._setup.dataset, balancing)

    @cached_property
    def row_weights(self) -> pd.Series | None:
        """For each complete row, how many rows it counts for; None without balancing.

        They multiply any `sample_weights` and `var_weights`.
        """
        dataset, balancing = self._setup.dataset, self._inference.estimates[0].sample.balancing
        if balancing is None:
            return None
        weights = pd.Series(balancing.weights, dataset.index[dataset.used], name="row_weight")
        return weights[balancing.complete]

    @cached_property
    def propensity(self) -> Propensity | None:
        """The model for the probability of being complete; None without IPW."""
        strategy, fitted = (
            self._setup.plan.strategy,
            self._inference.estimates[0].sample.propensity,
        )
        if fitted is None or not isinstance(strategy, InverseProbability):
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
            Fitted on design columns; a linear model's offset is taken off the response. Its tests
            have the degrees of freedom that a survey or the clusters leave the fit's own.

        Examples
        --------
        >>> res.candidate("x2").params.index.tolist()
        ['Intercept', 'x2']
        """
        pool = self._pool
        check_count("imputation", imputation, least=0)
        position = pool.position(label)
        holders = [i for i, places in enumerate(pool.places) if position in places]
        if (
            imputation == 0 and self._setup.auto_imputed
        ):  # the caller may not know of the imputations
            imputation = holders[0]
        if imputation not in holders:
            raise MamissError(
                f"Imputation {imputation} does not have that candidate. Use one of {holders}."
            )
        place = int(np.argmax(pool.places[imputation] == position))
        estimate = pool.estimates[imputation]
        setup, df = self._setup, self._inference.unit_df
        return refit_candidate(setup.dataset, estimate, place, setup.covariance, df)

    @watched("Summarising")
    def summary(
        self,
        alpha: float = 0.05,
        *,
        eform: bool = False,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        only_coefficients: bool = False,
    ) -> Report:
        """What was fitted and why, the coefficients, the weights and any caveats.

        Below the coefficients stand those of the model with every term, if it can be fitted,
        beside Buckland's standard errors of the average. That table is the last of ``tables``.

        Parameters
        ----------
        alpha : float
        eform : bool
            Show odds ratios (logit link), rate ratios (log link) or hazard ratios.
        keep, drop : str, compiled pattern or list of these, optional
            The rows to show, in this order, and those to hide. Name a coefficient, a term, or
            a categorical's variable. A long table leaves out large categoricals unless kept.
        labels : dict, optional
            New names for coefficients, variables and the response, such as
            ``{"educ": "Schooling"}``. With any dict, ``C(g)[T.b]`` reads "g: b".
        digits : int, optional
            The decimals of estimates, errors and limits.
        only_coefficients : bool
            Give that table alone.

        Returns
        -------
        statsmodels Summary
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.

        Examples
        --------
        >>> "Leading candidates" in res.summary().as_text()
        True
        """
        setup, inference, diagnostics = self._setup, self._inference, self.diagnostics
        layout = Layout(keep, drop, labels, digits)
        frame = self._frame(inference.coefficients, alpha, eform)
        # A long table leaves out what has no weight, unless its test finds an effect.
        idle = inference.excluded & ~(frame["p_value"] < alpha)
        frame, unlisted = layout.rows(frame, idle)
        coef = (
            tables.ratio_name(setup.plan.model.response_scale.of_coefficients) if eform else "coef"
        )
        table = tables.coefficients(frame, alpha, coef, "t" if inference.student else "z", layout)
        if only_coefficients:
            withheld = [inference.why_no_errors] if isinstance(inference, Withheld) else []
            return Report([table], tables.numbered((), [*withheld, *unlisted]))
        calibration, lacking = self._calibration, self._identification.lacking
        response = layout.name(setup.dataset.response.label)
        parts = [
            summary.header(response, setup, inference, diagnostics),
            table,
            summary.union_table(
                setup, calibration, self._precision_gains, alpha, eform, layout, lacking
            ),
        ]
        if self.variance_components is not None:
            parts.append(tables.variances(self.variance_components, layout))
        parts += [
            *tables.patterns(missing_patterns(setup.dataset), layout),
            tables.leading(layout.leaders(summary.leaders(self._pool, tables.LEADING))),
            summary.weight_diagnostics(
                diagnostics, self.propensity, self.fraction_missing_info, inference
            ),
        ]
        remarks = [*footnotes.remarks(setup, inference, calibration, diagnostics, alpha), *unlisted]
        remarks += [*setup.dataset.warnings, *self._warnings]
        notes = tables.numbered(footnotes.choices(setup, diagnostics), remarks)
        return Report(parts, notes)

    def _margins(self, subset: Any = None) -> Margins:
        return Margins(self._setup, self._inference, subset, self._identification)

    @watched("Fitting")
    def top(self, delta: float | None = None, weight: float | None = None) -> ModelAverageResults:
        """The average of the leading candidates alone, with their weights rescaled.

        The bootstrap of the result repeats the cut in each resample.

        Parameters
        ----------
        delta : float, optional
            Keep those whose AIC, AICc or BIC is within this of the best.
        weight : float, optional
            Keep the fewest whose weights add up to at least this.

        Returns
        -------
        ModelAverageResults

        Examples
        --------
        >>> bool(res.top(weight=0.5).weights.min() > 0)
        True
        """
        setup, estimates = top_set(self._setup, self._pool, delta, weight)
        return ModelAverageResults(self.model, setup, estimates, self._se, self._warnings)

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        return self._column(alpha, eform)

    def _column(self, alpha: float, eform: bool = False) -> Column:
        setup, inference, plan = self._setup, self._inference, self._setup.plan
        response, missing = self.model.endog_names, plan.strategy.label
        facts = usual_facts(response, self.nobs, method_of(plan), missing, inference.label)
        optional = not plan.space.always[self._pool.terms.any(axis=0)].all()
        withheld = [inference.why_no_errors] if isinstance(inference, Withheld) else []
        of_instruments = interval_remarks(inference, setup.dataset.layout.names, alpha)
        return Column(
            starred(self._frame(inference.coefficients, alpha, eform)),
            facts | self._sampling | summary.interval_facts(setup, inference, self.diagnostics),
            [*withheld, *of_instruments, *footnotes.overdispersion(setup, inference)],
            optional and inference.se != "calibrated",
            setup.dataset.coding.references(),
            corrected=optional and isinstance(inference, Calibrated),
        )

    def __repr__(self) -> str:
        plan = self._setup.plan
        return (
            f"<ModelAverageResults for {self.model.endog_names}: {len(self._pool.terms):,} "
            f"candidates, {plan.criterion.label} weights, missing={plan.strategy.label!r}>"
        )

    def bootstrap(
        self,
        reps: int = 999,
        *,
        groups: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample, and repeat any balancing or imputation, screening, fits and weights.

        The coding of the terms and the automatic choices stay as they are. Ctrl-C
        cancels the remaining work and raises `KeyboardInterrupt`.

        Parameters
        ----------
        reps : int
        groups : array_like or str, optional
            Resample whole groups instead of rows; by default, any ``groups`` of the model, or
            those of its outermost random effects.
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
        with stage("Bootstrap", progress=progress):
            outcome = resample(self._setup, self._inference, reps, groups, rng, n_jobs)
        kind = InstrumentedBootstrap if self._first_stage else BootstrapResults
        return kind(self, self._setup.plan, self._pool, outcome, self._sampling)
