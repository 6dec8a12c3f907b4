"""The results of a flexible fit."""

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
from ...inference.flexible.importance import Importance
from ...inference.flexible.margins import FlexibleMargins
from ...inference.flexible.resampling import resample_effects
from ...inference.notes.diagnostics import rows_left_out, sampling_figures
from ...inference.prediction.flexible import FlexiblePredictor
from ...missing.ipw import InverseProbability
from ...planning.resolve import Setup
from ...progress import stage, watched
from ...report.formats import Report
from ...report.layout import Layout
from ..base import Results
from ..bootstrap import BootstrapResults
from ..column import Column, usual_facts
from ..propensity import Propensity
from ..summary import sampling_facts
from .bootstrap import FlexibleBootstrap
from .summary import summarise

_OF_COEFFICIENTS = (
    "params", "bse", "tvalues", "pvalues", "conf_int", "cov_params", "t_test", "wald_test",
    "summary_frame", "candidate", "candidate_params", "conditional_params", "conditional_bse",
    "plot_coefficients", "plot_inclusion", "plot_weights", "top",
)  # fmt: skip
_INSTEAD = (
    "Use get_margeff() for each variable's average effect, plot_effect() for its shape, and "
    "summary() for what matters. For coefficients, fit again without candidates='flexible'."
)


class NoCoefficientsError(MamissError, AttributeError):
    """It is an AttributeError too, so that ``hasattr`` gives false."""


class FlexibleResults(Results):
    """What `ModelAverage.fit` returns with ``candidates="flexible"``.

    It predicts and describes, but has no table of coefficients, so no `params`.

    Attributes
    ----------
    model : ModelAverage
    nobs : int
        The rows that were fitted.

    Examples
    --------
    The examples of the methods use this `flexible`.

    >>> from mamiss import ModelAverage, datasets
    >>> data = datasets.zhang2013(a=-1, rng=0).data
    >>> flexible = ModelAverage.from_formula("y ~ .", data, candidates="flexible").fit()
    >>> list(flexible.importance.index)
    ['x2', 'x3', 'x4']
    """

    _margin_notes = (
        "The penalties shrink these effects towards zero, so intervals can miss. To report an "
        "effect, use the default candidates.",
        "A slope is taken across the neighbouring values, in the rows that have one.",
    )

    def __init__(self, model: Any, setup: Setup, estimate: FlexibleEstimate) -> None:
        predictor = FlexiblePredictor(setup, estimate)
        super().__init__(model, predictor)
        self._estimate, self._inference = estimate, predictor.inference
        self.nobs, dataset = len(estimate.rows.y), setup.dataset
        name, design = dataset.response.factor.label, dataset.design
        self._warnings = [
            *estimate.sample.notes,
            *dataset.response.gap_warnings(dataset.table, dataset.covariates),
            *dataset.model.warnings(name, design.outcome, design.var_weights, True),
        ]
        space, varying = setup.plan.space, estimate.basis.inputs.terms
        if idle := [n for t, n in enumerate(space.names) if t not in (*varying, space.intercept)]:
            self._warnings.append(
                f"{listing(idle)} does not vary in the fitted rows, so it has no effect. Leave it "
                "out, or write whether it is missing as a term of its own."
            )
        if failed := np.isinf(estimate.table["deviance"]).sum():
            self._warnings.append(
                f"{counted(failed, 'candidate')} got weight zero, for a fit that did not converge "
                "or an impossible mean on a held-out row. See candidate_table."
            )
        for text in self._warnings:
            warn(text)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_COEFFICIENTS:
            raise NoCoefficientsError(
                f"A flexible fit has no coefficients, so no {name}. {_INSTEAD}"
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @cached_property
    def candidate_table(self) -> pd.DataFrame:
        """Each candidate's ``kind``, ``penalty``, ``df``, held-out ``deviance`` and ``weight``.

        The deviance is a mean over the rows, and infinite if the fit failed.
        """
        fit = self._estimate
        table = pd.DataFrame(fit.table).assign(weight=fit.weighting.weights)
        table["deviance"] /= fit.rows.row_weights.sum()
        names = zip(table["kind"], table["penalty"], strict=True)
        return table.set_axis([f"{kind}, penalty {penalty:g}" for kind, penalty in names])

    @cached_property
    def weights(self) -> pd.Series:
        """The candidates' weights, labelled by kind and penalty."""
        return self.candidate_table["weight"].copy()

    @cached_property
    def kind_weights(self) -> pd.Series:
        """The total weight of each kind of candidate."""
        return self.candidate_table.groupby("kind", sort=False)["weight"].sum()

    @cached_property
    def _importance(self) -> Importance:
        return Importance(self._estimate, list(self._setup.plan.space.names))

    @cached_property
    @watched("Summarising")
    def importance(self) -> pd.Series:
        """The spread of each term's part of the linear predictor, as a share of the whole spread.

        A term's part is what is lost when it is held at its mean. The shares need not sum to one.
        """
        space = self._setup.plan.space
        terms = [t for t in range(len(space.names)) if t != space.intercept]
        shares = {space.names[t]: self._importance.of_term(t) for t in terms}
        return pd.Series(shares, name="importance")

    @cached_property
    @watched("Summarising")
    def gap_effects(self) -> pd.DataFrame:
        """For each set of terms that go missing together: ``rows``, ``shift`` and ``importance``.

        The shift is what the gap itself adds to the linear predictor of those rows, on average.
        In a multinomial model it is the most that it adds to the log odds of any two levels.
        """
        return self._importance.of_gaps()

    @cached_property
    def diagnostics(self) -> pd.Series:
        """Which rows were used, and the held-out deviances for each row.

        The average's own is what its weights were tuned on, so it understates that of new rows.
        """
        setup, fit, table = self._setup, self._estimate, self.candidate_table
        used, total = np.zeros(len(setup.dataset.used), dtype=bool), fit.rows.row_weights.sum()
        used[fit.rows.rows] = True
        figures = {
            "missing": setup.plan.strategy.label,
            "candidates": setup.plan.rule.label,
            "method": setup.plan.criterion.label,
            "n_candidates": len(table),
            "rows_used": self.nobs,
            "rows_left_out": rows_left_out(setup, used),
            "held_out_deviance": fit.loss.by_row(fit.held_out)[0] / total,
            "linear_deviance": table["deviance"][f"{PLAIN}, penalty {PLAIN_PENALTY:g}"],
            "null_deviance": fit.constant / total,
            "df": float(table["weight"] @ table["df"]),
            **sampling_figures(setup, used),
            **setup.plan.model.counts(fit.rows.outcome),
        }
        return pd.Series(figures, dtype=object, name="diagnostics")

    @cached_property
    def propensity(self) -> Propensity | None:
        """The model for the probability of having a response; None without IPW."""
        strategy, fitted = self._setup.plan.strategy, self._estimate.sample.propensity
        assert isinstance(strategy, Filled)
        if fitted is None or not isinstance(strategy.responses, InverseProbability):
            return None
        dataset = self._setup.dataset
        filled = replace(dataset, everything=as_filled(dataset.everything))
        return Propensity(strategy.responses, fitted, filled)

    @property
    def _sampling(self) -> dict[str, str]:
        return sampling_facts(self._setup, self.diagnostics)

    def _margins(self, subset: Any = None) -> FlexibleMargins:
        return FlexibleMargins(self._setup, self._inference, subset)

    @watched("Summarising")
    def summary(
        self,
        *,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Report:
        """The weight of each kind of candidate, and what matters.

        It does not say how well the average predicts; `validate` does.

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
            effects, outcome = resample_effects(self._margins(), reps, groups, rng, n_jobs)
        return FlexibleBootstrap(self, effects, outcome)

    def _column(self, alpha: float) -> Column:
        plan, names = self._setup.plan, self._setup.plan.space.names
        errors, missing = self._inference.se, plan.strategy.label
        facts = usual_facts(self.model.endog_names, self.nobs, "flexible average", missing, errors)
        return Column(pd.DataFrame(index=names), facts | self._sampling, self._margin_notes[:1])

    def __mamiss_column__(self, alpha: float, eform: bool) -> NoReturn:
        raise MamissError("A flexible fit has no coefficients to compare. Pass its get_margeff().")

    def __repr__(self) -> str:
        count = len(self._estimate.candidates)
        return f"<FlexibleResults for {self.model.endog_names}: {count} candidates>"
