"""The results of a model average, which `ModelAverage.fit` returns.

`ModelAverageResults` inherits predictions from `base.py`, coefficients and tests from
`regression.py`, plots from `plotting.py`, and checks of robustness from `robustness/`. This module
adds the candidates and their weights, the treatment of missing values, the summary and the
bootstrap.

An `Estimate` is the average on one data set, so a fit has one for each imputation, or else only
one. The *pool* holds the candidates of all of them. The *union model* has every term of any
candidate, and *calibrated* errors take their tests and intervals from it. *Balancing* weights the
complete rows until they stand for the incomplete ones too, and *IPW* (inverse probability
weighting) does so by each row's estimated probability of being complete.
"""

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
from ..inference.goodness import figures_of_fit
from ..inference.instruments import first_stage_figures, interval_remarks, weak_instrument_warnings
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
from ..progress import shows_progress, stage
from ..report import tables
from ..report.formats import Report, TextTable
from ..report.layout import Layout
from .bootstrap import BootstrapResults, InstrumentedBootstrap
from .column import Column, basic_facts, method_label, with_stars
from .propensity import Propensity
from .robustness.calls import RobustnessCalls
from .summary import (
    diagnostics_table,
    header_table,
    leading_candidates,
    sampling_facts,
    union_sample_facts,
    union_table,
)

# Strata with fewer rows than this on average are taken for matched sets, which a bootstrap should
# resample whole. It is a round figure, and decides only whether to warn.
_SMALL_STRATUM_ROWS = 10


class ModelAverageResults(RobustnessCalls):
    """The results of a model average, as `ModelAverage.fit` returns them.

    Members are labelled with pandas, and the costly ones are computed on first use.
    Results can be pickled, for use with the same version of mamiss.

    Attributes
    ----------
    model : ModelAverage
        The model that was fitted.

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
        already_warned: Sequence[str] = (),
    ) -> None:
        inference = inference_of(setup.plan, estimates, setup.covariance, se)
        super().__init__(model, setup, inference)
        # The default may withhold calibrated errors, but a request for them must be met or refused.
        if se == "calibrated":
            require_union(inference)
        self._se_option = se
        self._pool = CandidatePool(setup.plan.space, estimates)

        self._warnings = fit_warnings(setup, inference, self._pool, self._identification)
        # These are the tests of the instruments, so the dict is empty if the model has none.
        self._first_stage = first_stage_figures(setup, inference)
        self._warnings += weak_instrument_warnings(self._first_stage, inference)
        for message in self._warnings:
            if message not in already_warned:
                warn(message)

    @cached_property
    def weights(self) -> pd.Series:
        """Return the candidates' weights, labelled by their right-hand sides.

        After multiple imputation they are means over the imputations.
        """
        return pd.Series(self._pool.weights, index=self._pool.index, name="weight", copy=True)

    @cached_property
    def candidate_table(self) -> pd.DataFrame:
        """Return a table with a row for each candidate.

        It has the candidate's ``nobs``, ``columns``, ``criterion``, ``weight`` and ``status``.
        ``delta`` is the criterion less the lowest, ``loglike`` the log-likelihood on the
        candidate's own rows, and ``cumulative_weight`` the running sum in order of falling weight.
        The likelihood may add its own parameters: ``alpha``, ``dispersion``, ``group_variance`` or
        ``residual_variance``.

        Over imputations, an information criterion is pooled so that it gives the mean weights, and
        ``weight_sd`` is the standard deviation of each weight.
        """
        return self._pool.table()

    @cached_property
    def candidate_params(self) -> pd.DataFrame:
        """Return each candidate's coefficients: zero where absent, and NaN if its fit failed."""
        pool = self._pool
        all_candidates = np.arange(len(pool.terms))
        params = pool.params(all_candidates)
        return pd.DataFrame(params, index=pool.index, columns=self._param_index)

    @cached_property
    def importance(self) -> pd.Series:
        """Return the total weight of the candidates that have each term, except the intercept."""
        space = self._setup.plan.space
        by_imputation = [term_weights(estimate, space) for estimate in self._inference.estimates]
        importance = pd.Series(np.mean(by_imputation, axis=0), index=space.names, name="importance")
        importance = importance[space.is_reported]

        # A term that was left out before fitting is in no candidate.
        all_terms = [*importance.index, *self._setup.terms_left_out]
        return importance.reindex(all_terms, fill_value=0.0)

    @cached_property
    def conditional_params(self) -> pd.Series:
        """Return each coefficient averaged over only the candidates that estimate it."""
        return self._labelled_where_identified(self._inference.conditional_params)

    @cached_property
    @shows_progress("Standard errors")
    def conditional_bse(self) -> pd.Series:
        """Return the standard errors of `conditional_params`, by the fit's `se` formula."""
        return self._labelled_where_identified(self._inference.conditional_se)

    @cached_property
    @shows_progress("Summarising")
    def diagnostics(self) -> pd.Series:
        """Return what was chosen, how the weights are spread, and which rows were used."""
        gain = median_gain(self._setup, self._precision_gains)
        further_figures = self._first_stage | {"precision_gain": gain}
        return diagnose(self._setup, self._pool, further_figures)

    @property
    def _sampling_facts(self) -> dict[str, str]:
        """Return the facts on the rows' structure and the likelihood's further parameters."""
        return sampling_facts(self._setup, self.diagnostics)

    @cached_property
    def _figures_of_fit(self) -> dict[str, float]:
        """Return the mean response and R², as `compare` shows them."""
        return figures_of_fit(self._setup.plan, self._inference.estimates)

    @cached_property
    def _calibration(self) -> Calibrated | Withheld:
        """Return the calibrated inference, whichever errors the user chose."""
        return calibration_of(self._setup.plan, self._inference)

    @cached_property
    def _precision_gains(self) -> Floats | None:
        """Return the share by which the incomplete rows raised each coefficient's precision.

        It is the union model's variance on the complete rows, over that in this fit, minus one.
        """
        strategy = self._setup.plan.strategy
        if not (strategy.balances or strategy.imputes):
            return None
        return precision_gains(self._setup, self._calibration)

    @cached_property
    def balance(self) -> pd.DataFrame | None:
        """Return how far the complete rows lie from all the rows, or None without balancing.

        For each column, ``before`` and ``after`` are the differences of means without and with the
        weights, in standard deviations. A column with gaps is compared with all the rows that have
        it.
        """
        balancing = self._inference.estimates[0].sample.balancing
        if balancing is None:
            return None
        return balance_table(self._setup.dataset, balancing)

    @cached_property
    def row_weights(self) -> pd.Series | None:
        """Return how many rows each complete row counts for, or None without balancing.

        These weights multiply any `sample_weights` and `var_weights`.
        """
        balancing = self._inference.estimates[0].sample.balancing
        if balancing is None:
            return None

        dataset = self._setup.dataset
        index = dataset.index[dataset.used_rows]
        row_weights = pd.Series(balancing.weights, index=index, name="row_weight")
        return row_weights[balancing.complete]

    @cached_property
    def propensity(self) -> Propensity | None:
        """Return the model for the probability of being complete, or None without IPW."""
        strategy = self._setup.plan.strategy
        propensity_fit = self._inference.estimates[0].sample.propensity
        if propensity_fit is None or not isinstance(strategy, InverseProbability):
            return None
        return Propensity(strategy, propensity_fit, self._setup.dataset)

    @cached_property
    def imputations(self) -> list[pd.DataFrame] | None:
        """Return the model's variables in each completed data set, or None without imputation.

        Rows whose response is missing and is not imputed are left out.
        """
        completed_tables = self._inference.completed
        if not completed_tables:
            return None
        return [completed_frame(table) for table in completed_tables]

    @cached_property
    def fraction_missing_info(self) -> pd.Series | None:
        """Return each coefficient's share of information that is lost to the gaps.

        It is None without multiple imputation.
        """
        if not self._inference.has_several_samples:
            return None
        return self._labelled(self._inference.coefficients.missing_information)

    def candidate(self, label: str | int, *, imputation: int = 0) -> Any:
        """Return one candidate as statsmodels results, on its own rows and row weights.

        Parameters
        ----------
        label : str or int
            Its right-hand side, or its position in `weights`.
        imputation : int
            Which completed data set to use.

        Returns
        -------
        statsmodels OLS, WLS or GLM results
            They are fitted on the columns of the design, and a linear model's offset is taken off
            the response. Their tests have the degrees of freedom that a survey or the clusters
            leave to the fit's own tests.

        Examples
        --------
        >>> res.candidate("x2").params.index.tolist()
        ['Intercept', 'x2']
        """
        check_count("imputation", imputation, least=0)
        setup = self._setup
        pool = self._pool

        # A search may find other candidates in each imputation, so only some may have this one.
        pool_position = pool.position(label)
        imputations_with_candidate = [
            number
            for number, positions in enumerate(pool.positions_by_imputation)
            if pool_position in positions
        ]
        if imputation == 0 and setup.auto_imputed:
            # The user may not know that "auto" imputed, so any data set with the candidate serves.
            imputation = imputations_with_candidate[0]
        if imputation not in imputations_with_candidate:
            raise MamissError(
                f"Imputation {imputation} does not have the candidate {label!r}. Use one of "
                f"{imputations_with_candidate} for imputation=."
            )

        estimate = pool.estimates[imputation]
        position = int(np.argmax(pool.positions_by_imputation[imputation] == pool_position))
        df = self._inference.unit_df
        return refit_candidate(setup.dataset, estimate, position, setup.covariance, df)

    @shows_progress("Summarising")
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
        """Summarise what was fitted and why, the coefficients, the weights and any caveats.

        Below the coefficients stand those of the model with every term, if it can be fitted,
        beside Buckland's standard errors of the average. That table is the third of ``tables``.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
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
            Give the table of coefficients alone.

        Returns
        -------
        statsmodels Summary
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.

        Examples
        --------
        >>> "Leading candidates" in res.summary().as_text()
        True
        """
        setup = self._setup
        inference = self._inference
        diagnostics = self.diagnostics
        layout = Layout(keep, drop, labels, digits)

        coefficients, unlisted_notes = self._coefficient_table(alpha, eform, layout)
        if only_coefficients:
            notes = [*self._withheld_notes(), *unlisted_notes]
            return Report([coefficients], tables.footnote_lines((), notes))

        calibration = self._calibration
        response = layout.name(setup.dataset.response.label)
        header = header_table(response, setup, inference, diagnostics)
        beside_union = union_table(
            setup,
            calibration,
            precision_gains=self._precision_gains,
            lacks_estimate=self._identification.lacks_estimate,
            alpha=alpha,
            eform=eform,
            layout=layout,
        )
        all_tables = [header, coefficients, beside_union, *self._supporting_tables(layout)]

        notes = [
            *footnotes.remarks(setup, inference, calibration, diagnostics, alpha),
            *unlisted_notes,
            *setup.dataset.warnings,
            *self._warnings,
        ]
        automatic_choices = footnotes.choice_remarks(setup, diagnostics)
        return Report(all_tables, tables.footnote_lines(automatic_choices, notes))

    def _coefficient_table(
        self, alpha: float, eform: bool, layout: Layout
    ) -> tuple[TextTable, list[str]]:
        """Return the summary's table of coefficients, and notes on the rows that it leaves out."""
        inference = self._inference
        frame = self._coefficient_frame(inference.coefficients, alpha, eform)

        # A long table leaves out the coefficients without weight, unless a test finds an effect.
        is_significant = frame["p_value"] < alpha
        may_be_hidden = inference.excluded & ~is_significant
        frame, unlisted_notes = layout.rows(frame, may_be_hidden)

        estimate_name = self._ratio_name() if eform else "coef"
        statistic_name = "t" if inference.uses_t else "z"
        table = tables.coefficients(frame, alpha, estimate_name, statistic_name, layout)
        return table, unlisted_notes

    def _supporting_tables(self, layout: Layout) -> list[TextTable]:
        """Return the tables of random effects, gaps, leading candidates and diagnostics."""
        supporting = []
        if self.variance_components is not None:
            supporting.append(tables.variances(self.variance_components, layout))
        supporting.extend(tables.patterns(missing_patterns(self._setup.dataset), layout))

        leaders = leading_candidates(self._pool, tables.LEADING)
        supporting.append(tables.leading(layout.leaders(leaders)))

        diagnostics = diagnostics_table(
            self.diagnostics,
            self._inference,
            propensity=self.propensity,
            fraction_missing_info=self.fraction_missing_info,
        )
        return [*supporting, diagnostics]

    def _withheld_notes(self) -> list[str]:
        """Return a note on why the standard errors are withheld, if they are."""
        if isinstance(self._inference, Withheld):
            return [self._inference.why_no_errors]
        return []

    def _margins(self, subset: Any = None) -> Margins:
        return Margins(self._setup, self._inference, subset, self._identification)

    @shows_progress("Fitting")
    def top(self, delta: float | None = None, weight: float | None = None) -> ModelAverageResults:
        """Return the average of the leading candidates alone, with their weights rescaled.

        The bootstrap of the result repeats the cut in each resample.

        Parameters
        ----------
        delta : float, optional
            Keep the candidates whose AIC, AICc or BIC is within this of the best.
        weight : float, optional
            Keep the fewest candidates whose weights add up to at least this.

        Returns
        -------
        ModelAverageResults

        Examples
        --------
        >>> bool(res.top(weight=0.5).weights.min() > 0)
        True
        """
        setup, estimates = top_set(self._setup, self._pool, delta, weight)
        return ModelAverageResults(
            self.model, setup, estimates, se=self._se_option, already_warned=self._warnings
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
        """Resample the rows, and repeat any balancing or imputation, screening, fits and weights.

        The coding of the terms and the automatic choices stay as they are. Ctrl-C
        cancels the remaining work and raises `KeyboardInterrupt`.

        Parameters
        ----------
        reps : int
            The number of replications.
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
        model_groups = self._setup.dataset.design.structure.groups
        if groups is None and model_groups is None:
            self._warn_if_rows_are_dependent()

        with stage("Bootstrap", progress=progress):
            resamples = resample(self._setup, self._inference, reps, groups, rng, n_jobs)

        if self._first_stage:
            return InstrumentedBootstrap(self, self._pool, resamples)
        return BootstrapResults(self, self.params, self._pool, resamples)

    def _warn_if_rows_are_dependent(self) -> None:
        """Warn if a bootstrap of single rows would break up sets of rows that belong together."""
        structure = self._setup.dataset.design.structure
        has_small_strata = (
            structure.strata is not None
            and self.nobs < _SMALL_STRATUM_ROWS * self.diagnostics["n_strata"]
        )
        if structure.effects is not None or has_small_strata:
            warn(
                "This bootstrap resamples single rows, which overstates the errors when absorbed "
                "levels or strata have few rows. Give the model groups=, to resample whole levels."
            )
        elif self._inference.covariance.kind in ("cluster", "HAC"):
            warn(
                "The fit allows for dependence between rows, but this bootstrap resamples "
                "single rows. Pass groups= to resample clusters or blocks of time."
            )

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        return self._comparison_column(alpha, eform)

    def _comparison_column(self, alpha: float, eform: bool = False) -> Column:
        """Return this fit as a column of `compare`. Marginal effects build theirs on it."""
        setup = self._setup
        inference = self._inference
        frame = self._coefficient_frame(inference.coefficients, alpha, eform)

        facts = basic_facts(
            response=setup.dataset.response.label,
            n_rows=self.nobs,
            method=method_label(setup.plan),
            missing=setup.plan.strategy.label,
            errors=inference.label,
        )
        if setup.plan.strategy.balances:
            facts["Complete rows"] = f"{setup.dataset.design.complete.sum():,}"
        facts |= self._sampling_facts
        facts |= union_sample_facts(setup, inference, self.diagnostics)

        notes = [
            *self._withheld_notes(),
            *interval_remarks(inference, setup.dataset.layout.names, alpha),
            *footnotes.overdispersion_remarks(setup, inference),
        ]

        # The caveats on shrinkage apply only if some term need not be in every candidate.
        is_in_union = np.any(self._pool.terms, axis=0)
        has_optional_terms = not setup.plan.space.always[is_in_union].all()
        return Column(
            frame=with_stars(frame),
            facts=facts,
            figures=self._figures_of_fit,
            notes=notes,
            has_uncalibrated_errors=has_optional_terms and inference.se != "calibrated",
            is_corrected=has_optional_terms and isinstance(inference, Calibrated),
            reference_levels=setup.dataset.coding.references(),
            absorbed=[effect.name for effect in setup.dataset.effects],
        )

    def __repr__(self) -> str:
        plan = self._setup.plan
        n_candidates = len(self._pool.terms)
        return (
            f"<ModelAverageResults for {self.model.endog_names}: {n_candidates:,} candidates, "
            f"{plan.criterion.label} weights, missing={plan.strategy.label!r}>"
        )
