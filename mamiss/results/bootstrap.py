"""The results of a bootstrap of a model average.

`inference.bootstrap` repeats the whole procedure on each resample of the rows. This module turns
those *replications* into standard errors, percentile intervals and a summary, and warns where they
cannot be trusted. A *draw* is the value of a coefficient in one replication. It is zero if no
candidate with weight had the coefficient, and NaN if the resample lacked its column.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..checks import check_fraction, listing
from ..exceptions import warn
from ..inference.bootstrap.replications import Resamples
from ..inference.candidates import align_keys, label_index, unpack_keys
from ..inference.errors.calibrated import Withheld
from ..pipeline import Plan
from ..report import tables
from ..report.formats import Report, TextTable
from ..report.layout import Layout
from ..report.names import flat_name
from .column import STAR_LEVELS, Column, basic_facts, method_label, with_flat_index
from .summary import leading_candidates

# A standard error rests on extreme draws if it is over this many times what it would be without
# them. The warning's words, "more than double", state the same figure.
_MAX_INFLATION = 2
# One nonzero draw in this many counts as extreme. That is 2.5%, the share of the draws that lies
# beyond each limit of a 95% interval.
_DRAWS_PER_EXTREME = 40
# With fewer nonzero draws, one of them can dominate the spread by chance, so there is no warning.
# It is a round figure.
_MIN_NONZERO_DRAWS = 20
# This stands in for a standard deviation of zero, so that a ratio to it is defined.
_TINY_STD = 1e-300

# The characters that a line of the summary has left for a candidate's terms, beside four figures.
_CANDIDATE_LABEL_WIDTH = 48


class BootstrapResults:
    """The results of a bootstrap, as `ModelAverageResults.bootstrap` returns them.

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
        The model that was fitted.
    nobs : int
        The number of rows that the original fit used.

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

    # The heading of the summary's column of estimates, and the notes that explain its intervals.
    _estimate_name = "coef"
    _remarks: Sequence[str] = ("Intervals are percentiles of the draws.",)

    def __init__(self, fit: Any, params: pd.Series, pool: Any, resamples: Resamples) -> None:
        # `fit` is the original results, whose module imports this one. `pool` is their
        # `CandidatePool`, or None for a flexible fit.
        self._plan: Plan = fit._setup.plan
        self._sampling_facts: dict[str, str] = fit._sampling_facts
        self._figures_of_fit: dict[str, float] = {} if pool is None else fit._figures_of_fit
        self._response_label: str = fit._setup.dataset.response.label
        self._absorbed = [effect.name for effect in fit._setup.dataset.effects]
        self._pool = pool
        self._resamples = resamples

        self.model = fit.model
        self.nobs = fit.nobs
        self.params = params.copy()
        self.failures = pd.Series(dict(resamples.failures.most_common()), dtype=int, name="count")
        self.draws = pd.DataFrame(
            np.array([replicate.params for replicate in resamples.replicates.values()]),
            index=pd.Index(list(resamples.replicates), name="replication"),
            columns=self.params.index,
        )
        # What the original data cannot estimate has no draws either.
        self.draws.loc[:, self.params.isna().to_numpy()] = np.nan

        # Separation makes extreme draws too, so they get a warning of their own only without it.
        self._outlier_warnings = self._separation_warnings()
        if not self._outlier_warnings:
            self._outlier_warnings = _extreme_draw_warnings(self._usable_draws)
        self._warnings = self._missing_result_warnings() + self._outlier_warnings
        for message in self._warnings:
            warn(message)

    def _separation_warnings(self) -> list[str]:
        """Return a warning if some coefficients had no finite estimate in some resamples."""
        replicates = self._resamples.replicates.values()
        n_unbounded = np.sum([replicate.unbounded for replicate in replicates], axis=0)
        if not n_unbounded.any():
            return []

        names = _quoted_names(self.params.index[n_unbounded > 0])
        return [
            f"In up to {n_unbounded.max():,} of {len(self.draws):,} resamples, partial separation "
            f"leaves {names} without a finite estimate. Those draws are arbitrarily large, so the "
            "standard error means nothing, and neither does a limit of the interval that falls "
            "among them. Merge rare levels."
        ]

    def _missing_result_warnings(self) -> list[str]:
        """Return warnings of failed replications, and of coefficients that lack errors or draws."""
        warnings = []

        n_failed = self.failures.sum()
        if n_failed:
            warnings.append(
                f"{n_failed:,} of {n_failed + len(self.draws):,} replications failed and are left "
                f"out; see failures. The commonest reason: {self.failures.index[0]}"
            )

        rests_on_one_unit = self._resamples.lone_coefficients
        if rests_on_one_unit.any():
            names = _quoted_names(self.params.index[rests_on_one_unit])
            unit = "row" if self._resamples.n_groups is None else "group"
            warnings.append(
                f"{names} has no standard error or interval: it rests on a single {unit}, as with "
                f"a level seen once, and resampling cannot show that {unit}'s noise. Merge rare "
                "levels."
            )

        should_have_draws = ~rests_on_one_unit & self.params.notna().to_numpy()
        n_missing_draws = self.draws.loc[:, should_have_draws].isna().sum()
        if n_missing_draws.any():
            names = _quoted_names(n_missing_draws.index[n_missing_draws > 0])
            warnings.append(
                f"Up to {n_missing_draws.max():,} resamples had no row with {names}; those "
                "intervals use the other draws."
            )
        return warnings

    @cached_property
    def _usable_draws(self) -> pd.DataFrame:
        """Return the draws of the coefficients that can have a standard error and an interval."""
        ever_had_weight = self.draws.abs().sum() > 0
        has_several_draws = self.draws.count() > 1
        rests_on_one_unit = self._resamples.lone_coefficients
        return self.draws.loc[:, ever_had_weight & has_several_draws & ~rests_on_one_unit]

    @cached_property
    def bse(self) -> pd.Series:
        """Return the standard deviations of the draws.

        They are NaN for a coefficient that never had weight, has under two draws, or rests on a
        single row or group, as a level that is seen once does.
        """
        return self._usable_draws.std().reindex(self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.

        Examples
        --------
        >>> boot.conf_int().shape
        (4, 2)
        """
        check_fraction("alpha", alpha)
        limits = self._usable_draws.quantile([alpha / 2, 1 - alpha / 2]).T
        return limits.set_axis([0, 1], axis=1).reindex(self.params.index)

    @cached_property
    def _aligned_candidates(self) -> tuple[NDArray[Any], list[Ints]]:
        """Return the keys of all the candidates, and the positions of each replication's in them.

        A key is a row of bytes that identifies a candidate. A search may find new candidates in a
        resample, and those follow the original fit's, which therefore keep their positions.
        """
        replicates = self._resamples.replicates.values()
        keys_by_replication = [replicate.candidates for replicate in replicates]
        all_keys, positions = align_keys([self._pool.keys, *keys_by_replication])
        return all_keys, positions[1:]

    def _weight_draws(self, candidates: Ints) -> Floats:
        """Return the weights of the candidates at these positions, with a row for each replication.

        A candidate that a replication lacks has weight zero there.
        """
        all_keys, positions_by_replication = self._aligned_candidates
        replicates = self._resamples.replicates.values()

        weights = np.zeros((len(replicates), len(candidates)))
        for row, replicate in enumerate(replicates):
            positions = positions_by_replication[row]
            all_weights = np.bincount(positions, weights=replicate.weights, minlength=len(all_keys))
            weights[row] = all_weights[candidates]
        return weights

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Return the weight of each candidate (columns) in each replication (rows)."""
        space = self._plan.space
        all_keys, _ = self._aligned_candidates
        terms, ridge_penalties = unpack_keys(all_keys, space)
        labels = label_index(space, terms, ridge_penalties)

        weights = self._weight_draws(np.arange(len(all_keys)))
        return pd.DataFrame(weights, index=self.draws.index, columns=labels)

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """Return a table of the estimates, with their bootstrap errors and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
        eform : bool
            Give odds ratios (logit link), rate ratios (log link) or hazard ratios.

        Returns
        -------
        DataFrame
            ``nonzero`` is the share of draws in which the coefficient had weight, among those
            that could estimate it.

        Examples
        --------
        >>> list(boot.summary_frame())
        ['coef', 'std_err', 'ci_lower', 'ci_upper', 'nonzero']
        """
        limits = self.conf_int(alpha)
        columns = {
            # A coefficient of exactly zero was excluded from the average, and is shown as NaN.
            "coef": self.params.where(self.params != 0),
            "std_err": self.bse,
            "ci_lower": limits[0],
            "ci_upper": limits[1],
            "nonzero": (self.draws.abs() > 0).sum() / self.draws.count(),
        }
        link = self._plan.model.response_scale.coefficient_scale_name
        return tables.as_ratios_if_eform(pd.DataFrame(columns), link, eform)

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
        """Summarise the percentile intervals, and how stable the leading weights are.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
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
        layout = Layout(keep, drop, labels, digits)
        if eform:
            estimate_name = tables.ratio_name(
                self._plan.model.response_scale.coefficient_scale_name
            )
        else:
            estimate_name = self._estimate_name

        is_excluded = self.params == 0
        frame, unlisted_notes = layout.rows(self.summary_frame(alpha, eform=eform), is_excluded)
        estimates = tables.percentiles(frame, alpha, estimate_name, layout)
        if only_coefficients:
            return Report([estimates], tables.footnote_lines((), unlisted_notes))

        all_tables = [self._header_table(layout), estimates, self._stability_table(layout)]
        notes = [*self._remarks, *unlisted_notes, *self._warnings]
        return Report(all_tables, tables.footnote_lines((), notes))

    def _header_table(self, layout: Layout) -> TextTable:
        """Return the table that says what was fitted, and what was resampled how often."""
        n_groups = self._resamples.n_groups
        is_survey = "Design df" in self._sampling_facts
        if n_groups is None:
            resampled = "rows"
        elif is_survey:
            resampled = f"{n_groups:,} units (Rao-Wu)"
        else:
            resampled = f"{n_groups:,} groups"

        left = [
            ("Response", layout.name(self._response_label)),
            ("Missing", self._plan.strategy.label),
            ("Weights", self._plan.criterion.label),
        ]
        right = [
            ("Replications", f"{len(self.draws):,}"),
            ("Failed", f"{self.failures.sum():,}"),
            ("Resampled", resampled),
        ]
        return tables.pairs(left, right, "Bootstrap of the Model Average")

    def _stability_table(self, layout: Layout) -> TextTable:
        """Return the table of how the leading candidates' weights vary between replications."""
        leaders = layout.leaders(leading_candidates(self._pool, tables.LEADING))
        weight_draws = self._weight_draws(leaders.positions)
        labels = leaders.short_labels(_CANDIDATE_LABEL_WIDTH)
        return tables.stability(leaders.weights, weight_draws, labels)

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        """Return this bootstrap as a column of `compare`."""
        frame = self.summary_frame(alpha, eform=eform)
        frame["stars"] = self._count_stars()
        facts = basic_facts(
            response=self._response_label,
            n_rows=self.nobs,
            method=method_label(self._plan),
            missing=self._plan.strategy.label,
            errors="bootstrap",
        )
        return Column(
            frame=with_flat_index(frame),
            facts=facts | self._sampling_facts,
            figures=self._figures_of_fit,
            absorbed=self._absorbed,
            notes=self._outlier_warnings,
        )

    def _count_stars(self) -> pd.Series:
        """Return at how many of the stars' levels each coefficient's interval excludes zero."""
        n_stars = pd.Series(0, index=self.params.index)
        for level in STAR_LEVELS:
            # On average the draw of this rank cuts off a tail of level / 2. If the rank is under
            # one, even the smallest draw cuts off more, so the draws are too few for this star.
            rank_of_limit = (len(self.draws) + 1) * level / 2
            if rank_of_limit < 1:
                continue
            limits = self.conf_int(level)
            excludes_zero = np.sign(limits).prod(axis=1, skipna=False) > 0
            n_stars += excludes_zero
        return n_stars

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<BootstrapResults for {self.model.endog_names}: {len(self.draws):,} draws>"


class InstrumentedBootstrap(BootstrapResults):
    """The bootstrap of a fit with instruments, whose percentiles fail if the instruments are weak.

    Each interval is widened to hold the fit's calibrated one, which is valid at any strength.
    """

    _remarks = (
        "Intervals are percentiles of the draws, widened to hold the fit's calibrated intervals, "
        "which allow for weak instruments. Standard errors take the instruments to be strong.",
    )

    def __init__(self, fit: Any, pool: Any, resamples: Resamples) -> None:
        # This comes first, because the base class collects the warnings, which need it.
        self._calibration = fit._calibration
        super().__init__(fit, fit.params, pool, resamples)

    def _missing_result_warnings(self) -> list[str]:
        warnings = super()._missing_result_warnings()
        if isinstance(self._calibration, Withheld):
            warnings.append(
                "The bootstrap gives no intervals, since percentiles fail with weak instruments, "
                f"and the fit has no intervals that allow for those: {self._calibration.cause}"
            )
        return warnings

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals that also hold the calibrated ones, in columns 0 and 1."""
        percentiles = super().conf_int(alpha)
        calibrated_lower, calibrated_upper = self._calibration.coefficients.interval(alpha)
        lower = np.minimum(percentiles[0], calibrated_lower)
        upper = np.maximum(percentiles[1], calibrated_upper)
        return pd.DataFrame({0: lower, 1: upper})

    def __mamiss_column__(self, alpha: float, eform: bool) -> Column:
        column = super().__mamiss_column__(alpha, eform)
        return replace(column, notes=[*self._remarks, *column.notes])


class _InflatedError(NamedTuple):
    """A coefficient whose standard error rests on a few extreme draws.

    Attributes
    ----------
    inflation : float
        The standard deviation of all its draws, over that of all but the extreme ones.
    name : str
        The coefficient's name.
    most_extreme_draw : float
        The draw that lies farthest from the median.
    """

    inflation: float
    name: str
    most_extreme_draw: float


def _extreme_draw_warnings(draws: pd.DataFrame) -> list[str]:
    """Return a warning if a few extreme draws make up most of some standard error.

    Such draws come, for example, from a resample in which the outcomes are nearly separated.
    """
    inflated_errors = []
    for label, coefficient_draws in draws.items():
        inflated = _inflated_error(flat_name(label), coefficient_draws.dropna())
        if inflated is not None:
            inflated_errors.append(inflated)
    if not inflated_errors:
        return []

    # The most inflated comes first.
    inflated_errors.sort(reverse=True)
    worst = inflated_errors[0]
    names = listing(inflated.name for inflated in inflated_errors)
    return [
        f"A few extreme draws more than double the standard error of {names}; one for "
        f"{worst.name!r} is {worst.most_extreme_draw:.3g}. That happens when a resample nearly "
        "separates or is nearly collinear. Report the percentile interval, which they do not move, "
        "and not the standard error."
    ]


def _inflated_error(name: str, draws: pd.Series) -> _InflatedError | None:
    """Return how far extreme draws inflate one coefficient's error, or None if they do little."""
    n_nonzero = int(np.count_nonzero(draws))
    if n_nonzero < _MIN_NONZERO_DRAWS:
        return None

    distances = np.abs(draws - draws.median()).to_numpy()
    by_distance = draws.iloc[np.argsort(distances)]
    n_extreme = max(n_nonzero // _DRAWS_PER_EXTREME, 1)

    std = draws.std()
    trimmed_std = by_distance.iloc[:-n_extreme].std()
    is_inflated = std > _MAX_INFLATION * trimmed_std
    if not is_inflated:
        return None

    if trimmed_std == 0:
        trimmed_std = _TINY_STD
    return _InflatedError(std / trimmed_std, name, most_extreme_draw=by_distance.iloc[-1])


def _quoted_names(index: pd.Index) -> str:
    """Return the first few names of these coefficients, quoted for a message."""
    return listing(flat_name(label) for label in index)
