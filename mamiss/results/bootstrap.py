"""The results of a bootstrap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import check_fraction, listing
from ..exceptions import warn
from ..inference.bootstrap.replications import Resamples
from ..inference.candidates import align, label_index, unpack
from ..inference.errors.calibrated import Withheld
from ..pipeline import Plan
from ..report import tables
from ..report.formats import Report, TextTable
from ..report.layout import Layout
from ..report.names import flat
from .column import STAR_LEVELS, Column, flattened, method_of, usual_facts
from .summary import leaders

_FEW_DRAWS = 20


def _named(index: pd.Index) -> str:
    return listing(map(flat, index))


class BootstrapResults:
    """What `ModelAverageResults.bootstrap` returns.

    Attributes
    ----------
    params : Series
        The estimates on the original data.
    draws : DataFrame
        The coefficients of each replication that succeeded. A draw is NaN if the
        resample lacked its column, as can happen to a rare level.
    failures : Series
        The number of replications that failed, by reason.
    model : ModelAverage
    nobs : int

    Examples
    --------
    The examples of the methods use this `boot`.

    >>> from mamiss import ModelAverage, datasets
    >>> data = datasets.zhang2013(a=-1, rng=0).data
    >>> res = ModelAverage.from_formula("y ~ .", data).fit()
    >>> boot = res.bootstrap(50, rng=1)
    >>> boot.weights.shape
    (50, 8)
    """

    _title = "coef"
    _remarks: Sequence[str] = ("Intervals are percentiles of the draws.",)

    def __init__(
        self,
        fit: Any,
        plan: Plan,
        pool: Any,
        outcome: Resamples,
        sampling: dict[str, str],
    ) -> None:
        self._plan, self._pool, self._outcome = plan, pool, outcome
        self._sampling = sampling
        self._units = "units (Rao-Wu)" if "Design df" in sampling else "groups"
        self.model, self.params, self.nobs = fit.model, self._original(fit).copy(), fit.nobs
        self.draws = pd.DataFrame(
            np.array([replicate.params for replicate in outcome.replicates.values()]),
            pd.Index(list(outcome.replicates), name="replication"),
            self.params.index,
        )
        self.draws.loc[:, self.params.isna().to_numpy()] = np.nan
        self.failures = pd.Series(dict(outcome.failures.most_common()), dtype=int, name="count")
        self._outliers = self._find_separation() or self._find_outliers()
        self._warnings = self._find_warnings() + self._outliers
        for text in self._warnings:
            warn(text)

    def _original(self, fit: Any) -> pd.Series:
        return fit.params

    def _stability(self, layout: Layout) -> TextTable:
        leading = layout.leaders(leaders(self._pool, tables.LEADING))
        draws = self._weights_of(leading.positions)
        return tables.stability(leading.weights, draws, leading.brief(48))

    def _find_separation(self) -> list[str]:
        counts = np.sum([r.unbounded for r in self._outcome.replicates.values()], axis=0)
        if not counts.any():
            return []
        return [
            f"In up to {counts.max():,} of {len(self.draws):,} resamples, partial separation "
            f"leaves {_named(self.params.index[counts > 0])} without a finite estimate. Those "
            "draws are arbitrarily large, so the standard error means nothing, and neither does a "
            "limit of the interval that falls among them. Merge rare levels."
        ]

    def _find_outliers(self) -> list[str]:
        """A few wild draws, as from a resample that nearly separates, can make a whole error."""
        wild = []
        for name, draws in self._estimated.items():
            draws = draws.dropna()
            order = np.argsort(np.abs(draws - draws.median()).to_numpy())
            usual = draws.iloc[order[: -max(int(np.count_nonzero(draws)) // 40, 1)]]
            if np.count_nonzero(draws) >= _FEW_DRAWS and draws.std() > 2 * usual.std():
                wild.append(
                    (draws.std() / (usual.std() or 1e-300), flat(name), draws.iloc[order[-1]])
                )
        if not wild:
            return []
        wild.sort(reverse=True)
        return [
            f"A few extreme draws more than double the standard error of "
            f"{listing(name for _, name, _ in wild)}; one for {wild[0][1]!r} is {wild[0][2]:.3g}. "
            "That happens when a resample nearly separates or is nearly collinear. Report the "
            "percentile interval, which they do not move, and not the standard error."
        ]

    def _find_warnings(self) -> list[str]:
        found, failed = [], self.failures.sum()
        if failed:
            found.append(
                f"{failed:,} of {failed + len(self.draws):,} replications failed and are left "
                f"out; see failures. The commonest reason: {self.failures.index[0]}"
            )
        lone = self._outcome.unresampled
        if lone.any():
            unit = "row" if self._outcome.groups is None else "group"
            found.append(
                f"{_named(self.params.index[lone])} has no standard error or interval: it rests "
                f"on a single {unit}, as with a level seen once, and resampling cannot show that "
                f"{unit}'s noise. Merge rare levels."
            )
        absent = self.draws.loc[:, ~lone & self.params.notna().to_numpy()].isna().sum()
        if absent.any():
            found.append(
                f"Up to {absent.max():,} resamples had no row with "
                f"{_named(absent.index[absent > 0])}; those intervals use the other draws."
            )
        return found

    @cached_property
    def _estimated(self) -> pd.DataFrame:
        """The draws of the coefficients that ever carried weight."""
        draws = self.draws
        return draws.loc[
            :, (draws.abs().sum() > 0) & (draws.count() > 1) & ~self._outcome.unresampled
        ]

    @cached_property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws; NaN without weight, or for a level seen once."""
        return self._estimated.std().reindex(self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in columns 0 and 1.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> boot.conf_int().shape
        (4, 2)
        """
        check_fraction("alpha", alpha)
        limits = self._estimated.quantile([alpha / 2, 1 - alpha / 2]).T
        return limits.set_axis([0, 1], axis=1).reindex(self.params.index)

    @cached_property
    def _aligned(self) -> tuple[Mask, list[Ints]]:
        """All candidates, the original ones first, and each replication's among them."""
        candidates = [replicate.candidates for replicate in self._outcome.replicates.values()]
        packed, places = align([self._pool.keys, *candidates])
        return packed, places[1:]

    def _weights_of(self, chosen: Ints) -> Floats:
        packed, places = self._aligned
        table = np.zeros((len(places), len(chosen)))
        for row, where, replicate in zip(
            table, places, self._outcome.replicates.values(), strict=True
        ):
            row[:] = np.bincount(where, replicate.weights, len(packed))[chosen]
        return table

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The weights of each replication (rows) on each candidate (columns)."""
        packed, space = self._aligned[0], self._plan.space
        labels = label_index(space, *unpack(packed, space))
        return pd.DataFrame(self._weights_of(np.arange(len(packed))), self.draws.index, labels)

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """The coefficients as a tidy table.

        Parameters
        ----------
        alpha : float
        eform : bool
            Give odds ratios (logit link), rate ratios (log link) or hazard ratios.

        Returns
        -------
        DataFrame
            ``nonzero`` is the share of draws in which the coefficient had weight.

        Examples
        --------
        >>> list(boot.summary_frame())
        ['coef', 'std_err', 'ci_lower', 'ci_upper', 'nonzero']
        """
        limits = self.conf_int(alpha)
        columns = {
            "coef": self.params.where(self.params != 0),
            "std_err": self.bse,
            "ci_lower": limits[0],
            "ci_upper": limits[1],
            "nonzero": (self.draws.abs() > 0).mean(),
        }
        return tables.on_scale(
            pd.DataFrame(columns), self._plan.model.response_scale.of_coefficients, eform
        )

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
        """Percentile intervals, and how stable the leading weights are.

        Parameters
        ----------
        alpha : float
        eform : bool
            Show odds ratios (logit link), rate ratios (log link) or hazard ratios.
        keep, drop, labels, digits, only_coefficients
            As in the fit's `summary`.

        Returns
        -------
        statsmodels Summary

        Examples
        --------
        >>> "Stability of the weights" in boot.summary().as_text()
        True
        """
        plan, groups = self._plan, self._outcome.groups
        layout, coef = (
            Layout(keep, drop, labels, digits),
            tables.ratio_name(plan.model.response_scale.of_coefficients) if eform else self._title,
        )
        frame, unlisted = layout.rows(self.summary_frame(alpha, eform=eform), self.params == 0)
        table = tables.percentiles(frame, alpha, coef, layout)
        if only_coefficients:
            return Report([table], tables.numbered((), unlisted))
        header = tables.pairs(
            [
                ("Response", layout.name(self.model.endog_names)),
                ("Missing", plan.strategy.label),
                ("Weights", plan.criterion.label),
            ],
            [
                ("Replications", f"{len(self.draws):,}"),
                ("Failed", f"{self.failures.sum():,}"),
                ("Resampled", "rows" if groups is None else f"{groups:,} {self._units}"),
            ],
            "Bootstrap of the Model Average",
        )
        remarks = [*self._remarks, *unlisted, *self._warnings]
        return Report(
            [header, table, self._stability(layout)],
            tables.numbered((), remarks),
        )

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        frame, plan = self.summary_frame(alpha, eform=eform), self._plan
        frame["stars"] = sum(
            np.sign(self.conf_int(level)).prod(axis=1, skipna=False) > 0
            for level in STAR_LEVELS
            if (len(self.draws) + 1) * level >= 2
        )
        response, missing = self.model.endog_names, plan.strategy.label
        facts = usual_facts(response, self.nobs, method_of(plan), missing, "bootstrap")
        return Column(flattened(frame), facts | self._sampling, self._outliers)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<BootstrapResults for {self.model.endog_names}: {len(self.draws):,} draws>"


class InstrumentedBootstrap(BootstrapResults):
    """The bootstrap of a fit with instruments, whose percentiles fail if those are weak.

    Each interval is widened to hold the fit's calibrated one, which is valid at any strength.
    """

    _remarks = (
        "Intervals are percentiles of the draws, widened to hold the fit's calibrated intervals, "
        "which allow for weak instruments. Standard errors take the instruments to be strong.",
    )

    def __init__(
        self, fit: Any, plan: Plan, pool: Any, outcome: Resamples, sampling: dict[str, str]
    ) -> None:
        self._calibration = fit._calibration
        super().__init__(fit, plan, pool, outcome, sampling)

    def _find_warnings(self) -> list[str]:
        warnings = super()._find_warnings()
        if isinstance(self._calibration, Withheld):
            warnings.append(
                "The bootstrap gives no intervals, since percentiles fail with weak instruments, "
                f"and the fit has no intervals that allow for those: {self._calibration.cause}"
            )
        return warnings

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals that also hold the calibrated ones, in columns 0 and 1."""
        percentiles = super().conf_int(alpha)
        lower, upper = self._calibration.coefficients.interval(alpha)
        limits = {0: np.minimum(percentiles[0], lower), 1: np.maximum(percentiles[1], upper)}
        return pd.DataFrame(limits)

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        column = super().__mamiss_column__(alpha, eform)
        return replace(column, notes=[*self._remarks, *column.notes])
