"""The results of a flexible fit, which `ModelAverage.fit` returns for ``candidates="flexible"``.

A flexible fit averages penalised candidates with curves, interactions and indicators of gaps
(missing values), and weights them by the deviance of held-out rows. Candidates that differ only in
their penalty are of one *kind*. Prediction, marginal effects, validation and export are inherited
from `Results`. This module adds what describes the average, and explains the absence of
coefficients to a user who asks for them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...checks import counted, listing
from ...exceptions import MamissError, warn
from ...flexible.average import FlexibleEstimate
from ...flexible.kinds import PLAIN, PLAIN_PENALTY
from ...flexible.strategy import Filled, as_filled
from ...flexible.trees.candidates import TREE_KINDS
from ...inference.flexible.importance import Importance
from ...inference.flexible.margins import FlexibleMargins
from ...inference.flexible.resampling import resample_effects
from ...inference.notes.diagnostics import rows_left_out, sampling_figures
from ...inference.prediction.flexible import FlexiblePredictor
from ...missing.ipw import InverseProbability
from ...planning.resolve import Setup
from ...progress import shows_progress, stage
from ...report.formats import Report
from ...report.layout import Layout
from ..base import Results
from ..bootstrap import BootstrapResults
from ..column import Column, basic_facts
from ..propensity import Propensity
from ..summary import sampling_facts
from .bootstrap import FlexibleBootstrap
from .summary import summarise

# The members of `ModelAverageResults` that a flexible fit lacks, because it has no coefficients.
_COEFFICIENT_MEMBERS = (
    "params", "bse", "tvalues", "pvalues", "conf_int", "cov_params", "t_test", "wald_test",
    "summary_frame", "candidate", "candidate_params", "conditional_params", "conditional_bse",
    "plot_coefficients", "plot_inclusion", "plot_weights", "top", "f_test", "sensitivity",
    "tipping_point", "specifications",
)  # fmt: skip

_SHRINKAGE_NOTE = (
    "The penalties shrink these effects towards zero, so intervals can miss. To report an "
    "effect, use the default candidates."
)
_SLOPE_NOTE = (
    "A number's effect is the slope across a window about each value, averaged over the rows in "
    "which it is observed."
)


class NoCoefficientsError(MamissError, AttributeError):
    """A flexible fit was asked for something that needs coefficients.

    This is an AttributeError too, so that ``hasattr`` gives False.
    """


class FlexibleResults(Results):
    """The results that `ModelAverage.fit` returns with ``candidates="flexible"``.

    They predict and describe, but have no table of coefficients, and so no `params`.

    Attributes
    ----------
    model : ModelAverage
        The model that was fitted.
    nobs : int
        The number of rows that were fitted.

    Examples
    --------
    The examples of the methods use this `flexible`.

    >>> from mamiss import ModelAverage, datasets
    >>> data = datasets.zhang2013(a=-1, rng=0).data
    >>> flexible = ModelAverage.from_formula("y ~ .", data, candidates="flexible").fit()
    >>> list(flexible.importance.index)
    ['x2', 'x3', 'x4']
    """

    _margin_notes = (_SHRINKAGE_NOTE, _SLOPE_NOTE)

    def __init__(self, model: Any, setup: Setup, estimate: FlexibleEstimate) -> None:
        predictor = FlexiblePredictor(setup, estimate)
        super().__init__(model, predictor)
        self._estimate = estimate
        self._inference = predictor.inference
        self.nobs = len(estimate.rows.y)

        self._warnings = _data_warnings(setup, estimate) + _candidate_warnings(setup, estimate)
        for message in self._warnings:
            warn(message)

    def __getattr__(self, name: str) -> NoReturn:
        """Refuse an attribute that does not exist, with advice if it needs coefficients."""
        if name in _COEFFICIENT_MEMBERS:
            raise NoCoefficientsError(
                f"A flexible fit has no coefficients, so no {name}. Use get_margeff() for each "
                "variable's average effect, plot_effect() for its shape, and summary() for what "
                "matters. For coefficients, fit again without candidates='flexible'."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @cached_property
    def candidate_table(self) -> pd.DataFrame:
        """Return a table with a row for each candidate.

        It has the candidate's ``kind``, ``penalty``, ``df``, held-out ``deviance`` and ``weight``.
        The deviance is a mean over the rows, and is infinite if the fit failed. Boosted trees have
        NaN as their penalty and df.
        """
        estimate = self._estimate
        table = pd.DataFrame(estimate.table).assign(weight=estimate.weighting.weights)
        table["deviance"] /= estimate.rows.row_weights.sum()

        labels = [
            _candidate_label(kind, penalty)
            for kind, penalty in zip(table["kind"], table["penalty"], strict=True)
        ]
        return table.set_axis(labels)

    @cached_property
    def weights(self) -> pd.Series:
        """Return the candidates' weights, labelled by kind and penalty."""
        return self.candidate_table["weight"].copy()

    @cached_property
    def kind_weights(self) -> pd.Series:
        """Return the total weight of each kind of candidate."""
        return self.candidate_table.groupby("kind", sort=False)["weight"].sum()

    @cached_property
    def _importance(self) -> Importance:
        return Importance(self._estimate, list(self._setup.plan.space.names))

    @cached_property
    @shows_progress("Summarising")
    def importance(self) -> pd.Series:
        """Return the spread of each term's part of the linear predictor, as a share of the whole.

        It is ``sd(eta - eta with the term at its mean) / sd(eta)``, for the linear predictor eta
        of the fitted rows, which are thinned in long data. The shares need not sum to one.
        """
        space = self._setup.plan.space
        shares = {}
        for term, name in enumerate(space.names):
            if term != space.intercept:
                shares[name] = self._importance.of_term(term)
        return pd.Series(shares, name="importance")

    @cached_property
    @shows_progress("Summarising")
    def gap_effects(self) -> pd.DataFrame:
        """Return a table with a row for each set of terms that go missing together.

        It has the number of ``rows`` with that gap, its ``shift`` and its ``importance``. The shift
        is what the gap itself adds to the linear predictor of those rows, on average. In a
        multinomial model it is the most that the gap adds to the log odds of any two levels.
        """
        return self._importance.of_gaps()

    @cached_property
    def diagnostics(self) -> pd.Series:
        """Return which rows were used, and the held-out deviances as means over the rows.

        The average's own deviance is what its weights were tuned on, so it understates that of new
        rows. ``linear_deviance`` is that of the plain linear candidate, which has a small penalty.
        ``df`` is NaN if boosted trees have weight, since they have no degrees of freedom to count.
        """
        setup = self._setup
        estimate = self._estimate
        candidates = self.candidate_table
        weighted = candidates[candidates["weight"] > 0]

        is_fitted = np.zeros(len(setup.dataset.used_rows), dtype=bool)
        is_fitted[estimate.rows.rows] = True

        total_row_weight = estimate.rows.row_weights.sum()
        held_out_deviance = estimate.loss.by_row(estimate.held_out_eta)[0]
        linear_candidate = _candidate_label(PLAIN, PLAIN_PENALTY)

        figures = {
            "missing": setup.plan.strategy.label,
            "candidates": setup.plan.rule.label,
            "method": setup.plan.criterion.label,
            "n_candidates": len(candidates),
            "rows_used": self.nobs,
            "rows_left_out": rows_left_out(setup, is_fitted),
            "held_out_deviance": held_out_deviance / total_row_weight,
            "linear_deviance": candidates["deviance"][linear_candidate],
            "null_deviance": estimate.null_deviance / total_row_weight,
            "df": float(weighted["weight"] @ weighted["df"]),
            **sampling_figures(setup, is_fitted),
            **setup.plan.model.counts(estimate.rows.outcome),
        }
        return pd.Series(figures, dtype=object, name="diagnostics")

    @cached_property
    def propensity(self) -> Propensity | None:
        """Return the model for the probability of having a response, or None without IPW."""
        strategy = self._setup.plan.strategy
        assert isinstance(strategy, Filled)
        propensity_fit = self._estimate.sample.propensity
        if propensity_fit is None or not isinstance(strategy.responses, InverseProbability):
            return None

        # The gaps in the covariates are filled, so every row with a response counts as complete.
        dataset = self._setup.dataset
        filled_dataset = replace(dataset, subset_design=as_filled(dataset.subset_design))
        return Propensity(strategy.responses, propensity_fit, filled_dataset)

    @property
    def _sampling_facts(self) -> dict[str, str]:
        return sampling_facts(self._setup, self.diagnostics)

    def _margins(self, subset: Any = None) -> FlexibleMargins:
        return FlexibleMargins(self._setup, self._inference, subset)

    @shows_progress("Summarising")
    def summary(
        self,
        *,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Report:
        """Summarise the weight of each kind of candidate, and which terms and gaps matter.

        The summary does not say how well the average predicts; `validate` does.

        Parameters
        ----------
        keep, drop : str, compiled pattern or list of these, optional
            The terms to show, and those to hide.
        labels : dict, optional
            New names for variables and the response.
        digits : int, optional
            The decimals of the shifts.

        Returns
        -------
        statsmodels Summary

        Examples
        --------
        >>> "Kinds of candidate" in flexible.summary().as_text()
        True
        """
        return summarise(self, Layout(keep, drop, labels, digits))

    def bootstrap(
        self,
        reps: int = 199,
        *,
        groups: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample, repeat the whole fit, and take its marginal effects on the original rows.

        In a Cox model they are effects on the log hazard.

        Parameters
        ----------
        reps : int
            The number of replications.
        groups, rng, n_jobs, progress
            As in `ModelAverageResults.bootstrap`.

        Returns
        -------
        BootstrapResults
            Its ``params`` and ``draws`` are the effects, and its ``weights`` those of each kind.

        Examples
        --------
        >>> flexible.bootstrap(5, rng=1).draws.shape
        (5, 3)
        """
        with stage("Bootstrap", progress=progress):
            effects, resamples = resample_effects(self._margins(), reps, groups, rng, n_jobs)
        return FlexibleBootstrap(self, effects, resamples)

    def _comparison_column(self, alpha: float) -> Column:
        """Return a column of `compare` without estimates, for the marginal effects to fill."""
        plan = self._setup.plan
        facts = basic_facts(
            response=self._setup.dataset.response.label,
            n_rows=self.nobs,
            method="flexible average",
            missing=plan.strategy.label,
            errors=self._inference.se,
        )
        return Column(
            frame=pd.DataFrame(index=plan.space.names),
            facts=facts | self._sampling_facts,
            notes=[_SHRINKAGE_NOTE],
        )

    def __mamiss_column__(self, alpha: float, eform: bool) -> NoReturn:
        raise MamissError("A flexible fit has no coefficients to compare. Pass its get_margeff().")

    def __repr__(self) -> str:
        n_candidates = len(self._estimate.candidate_params)
        return f"<FlexibleResults for {self.model.endog_names}: {n_candidates} candidates>"


def _candidate_label(kind: str, penalty: float) -> str:
    return kind if kind in TREE_KINDS else f"{kind}, penalty {penalty:g}"


def _data_warnings(setup: Setup, estimate: FlexibleEstimate) -> list[str]:
    """Return the warnings on the fitted rows and on their response."""
    dataset = setup.dataset
    design = dataset.design
    response_name = dataset.response.factor.label
    # The errors of a flexible fit are always robust: by group, or else by row.
    is_robust = True
    return [
        *estimate.sample.notes,
        *dataset.response.gap_warnings(dataset.table, dataset.n_covariates),
        *dataset.model.warnings(response_name, design.outcome, design.var_weights, is_robust),
    ]


def _candidate_warnings(setup: Setup, estimate: FlexibleEstimate) -> list[str]:
    """Return the warnings of terms that no candidate can use, and of candidates that failed."""
    warnings = []

    space = setup.plan.space
    varying_terms = estimate.basis.inputs.term_of_column
    constant_names = []
    for term, name in enumerate(space.names):
        if term != space.intercept and term not in varying_terms:
            constant_names.append(name)
    if constant_names:
        warnings.append(
            f"{listing(constant_names)} does not vary in the fitted rows, so it has no effect. "
            "Leave it out, or write whether it is missing as a term of its own."
        )

    n_failed = np.isinf(estimate.table["deviance"]).sum()
    if n_failed:
        warnings.append(
            f"{counted(n_failed, 'candidate')} got weight zero, for a fit that did not converge "
            "or an impossible mean on a held-out row. See candidate_table."
        )
    return warnings
