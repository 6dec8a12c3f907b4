"""The predictor that `load_predictor` reads from an exported file.

It predicts new rows in three steps.

1. `StoredTerms` computes the rows' *factors*, whose products are the terms of the formula.
2. `StoredAverages` or `StoredFlexible` sorts the rows into groups by their *gaps* (missing values),
   and gives each group's linear predictors. A row whose gaps are averaged over has several *draws*.
3. This module adds the offsets and any absorbed or random effects, and yields a `Mixture`: the
   values that each row's linear predictors may take, with their shares. The base class `Predictor`
   averages the response's mean over those.

A group's `average` holds the coefficients that predict it, averaged over the candidate models.
*Absorbed effects* are the fixed effects after "|" in the formula, and `eta` is a linear predictor.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing
from ..design.groups import as_levels
from ..design.new_rows import new_frame, new_offset, warn_of_second_offset
from ..exceptions import MamissError, warn
from ..fitting.effects.levels import Levels
from ..inference.identification.null_space import causes_of, unestimable_rows_warning
from ..inference.prediction.base import NewRows, Predictor
from ..inference.prediction.effects import warn_of_unknown_effects
from ..inference.prediction.mixtures import Mixture, mixture_of, without_impossible_draws
from ..inference.prediction.random_part import RandomRows
from ..inference.prediction.survival import (
    NO_CURVES,
    conditional_curves,
    curves_frame,
    with_given_time,
)
from ..intake.columns import read_given_time, read_times
from ..spec.scale import ResponseScale
from .averages import RowGroup, StoredAverages
from .file import damaged_file_error, read, read_number
from .flexible import StoredFlexible
from .labels import read_labels
from .moments import averages_over_moments
from .random_effects import StoredRandomPart
from .scales import read_scale
from .terms import StoredTerms

# Content that has the right checksum but the wrong form can raise any of these while it is read.
_MALFORMED_CONTENT_ERRORS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    RecursionError,
)
# The text of such an error may quote the file at length, so it is cut to about one line.
_MAX_CAUSE_LENGTH = 100

_Predictor = TypeVar("_Predictor", bound="ExportedPredictor")


def read_predictor(path: Any, kind: type[_Predictor]) -> _Predictor:
    """Return a file's predictor as an instance of `kind`, and refuse a damaged file."""
    content = read(path)
    try:
        return kind(content)
    except KeyError as error:
        raise damaged_file_error(path, f"it lacks {error}") from None
    except _MALFORMED_CONTENT_ERRORS as error:
        cause = str(error)[:_MAX_CAUSE_LENGTH].rstrip(".")
        raise damaged_file_error(path, cause) from None


class _PreparedRows:
    """New rows that have been read, which also records why some of them have no prediction.

    Attributes
    ----------
    frame : DataFrame
    factor_columns : list of ndarray
        The columns of each factor, with NaN in the gaps.
    offsets : ndarray of shape (n_rows,)
        The sum of the options `offset` and `exposure`, on the scale of the linear predictor. It is
        NaN in a row that has no prediction for a reason that has already been reported.
    levels : Levels or None
        The rows' levels of the absorbed effects, if the file has them.
    lacks_average : ndarray of bool of shape (n_rows,)
        The rows that cannot be predicted because of their gaps.
    lacks_effect : ndarray of bool of shape (n_rows,)
        The rows whose absorbed effects the fit has not estimated.
    is_unestimable : ndarray of bool of shape (n_rows,)
        The rows that break a *relation*, which is an equation that held among the columns of every
        fitted row. An example is a row in an empty cell of an interaction.
    causes : list of str
        The causes of those relations.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        factor_columns: list[Floats],
        offsets: Floats,
        levels: Levels | None,
    ) -> None:
        self.frame = frame
        self.factor_columns = factor_columns
        self.offsets = offsets
        self.levels = levels
        self.lacks_average: Mask = ~np.isnan(offsets)
        self.lacks_effect: Mask = np.zeros(len(frame), dtype=bool)
        self.is_unestimable: Mask = np.zeros(len(frame), dtype=bool)
        self.causes: list[str] = []

    def draws(self, group: RowGroup, coefficients: Floats) -> Mixture:
        """Return a group's linear predictors with their offsets and any absorbed effects."""
        rows = group.rows
        average = group.average
        eta, shares = group.draws_for(coefficients)
        # A flexible fit returns a row that lacks its offset too.
        self.lacks_average[rows] &= np.isnan(eta[:, 0, 0])

        offsets = self.offsets[rows]
        if self.levels is not None and average.effects is not None:
            absorbed = average.effects.sum_for_rows(self.levels, rows)
            self.lacks_effect[rows] = np.isnan(absorbed) & ~np.isnan(offsets)
            offsets = offsets + absorbed

        if group.is_broken is not None:
            shares = without_impossible_draws(shares, np.any(group.is_broken, axis=2))
            # A row that lacks a prediction for another reason is reported with that reason alone.
            is_unestimable = np.isnan(shares[:, 0]) & ~np.isnan(offsets)
            self.is_unestimable[rows] = is_unestimable
            broken_in_row = np.any(group.is_broken[is_unestimable], axis=1)
            self.causes += causes_of(average.relations, broken_in_row)
        return Mixture(rows, eta + offsets[:, None, None], shares)


class ExportedPredictor(Predictor):
    """All that predicts from a file. `LoadedPredictor`, which users hold, adds validation."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.response = str(content["response"])
        self.model = str(content["model"])
        scale = read_scale(content)
        self._reference_etas = _read_reference_etas(content)
        super().__init__(scale, references=tuple(self._reference_etas))

        self._terms = StoredTerms(content)
        self._accepts_arrays = bool(content["positional"])
        options = content["options"]
        # Each is a column's name, True if the fit was given an array, or None if it had neither.
        self._fitted_offset_options = (options.get("offset"), options.get("exposure"))

        # The file names every absorbed effect, but has their levels only if they were asked for.
        self._absorbed_labels = []
        self._effects_without_levels = []
        for entry in content["effects"]:
            if "levels" in entry:
                self._absorbed_labels.append(read_labels(entry))
            else:
                self._effects_without_levels.append("^".join(entry["columns"]))

        # An unstratified Cox model has one stratum, without columns. None means no survival curves.
        self._strata = read_labels(content["strata"]) if "strata" in content else None
        self._random_part = StoredRandomPart(content.get("random_terms", ()), self._terms)
        self._stored_fit = self._read_fit(content)
        self._averages_over_moments = averages_over_moments(content, scale)
        self.columns = self._required_columns()

    def _read_fit(self, content: Mapping[str, Any]) -> StoredAverages | StoredFlexible:
        """Return the part of the file that turns factors into linear predictors."""
        n_strata = 0 if self._strata is None else len(self._strata.levels)
        eta_shape = self._scale.link.shape
        if "flexible" in content:
            return StoredFlexible(
                content["flexible"], self._terms, n_strata=n_strata, eta_shape=eta_shape
            )

        # Each absorbed effect has one more level, for the rows whose own level is unknown.
        n_absorbed_levels = sum(len(labels.levels) + 1 for labels in self._absorbed_labels)
        return StoredAverages(
            content["averages"],
            self._terms,
            n_absorbed_levels=n_absorbed_levels,
            n_strata=n_strata,
            n_random_terms=self._random_part.n_terms,
            eta_shape=eta_shape,
        )

    def _required_columns(self) -> list[str]:
        """Return the columns that the terms, the offset options and the absorbed effects read."""
        names = list(self._terms.required_variables)
        names += [option for option in self._fitted_offset_options if isinstance(option, str)]
        for labels in self._absorbed_labels:
            names += labels.columns
        return list(dict.fromkeys(names))

    def __repr__(self) -> str:
        return (
            f"<ExportedPredictor for {self.response}: {self.model}, from {listing(self.columns)}>"
        )

    # Reading new rows

    def _prepare_rows(self, exog: Any, offset: Any, exposure: Any) -> _PreparedRows:
        """Read the user's rows, and warn of those whose values rule out a prediction."""
        if exog is None:
            raise MamissError("A file holds no rows of its own. Pass the rows to predict.")
        terms = self._terms
        frame = new_frame(exog, terms.inputs, self._accepts_arrays)

        new_options = (offset, exposure)
        formula_offsets = [terms.factors[f].label for f in terms.offset_factors]
        warn_of_second_offset(new_options, self._fitted_offset_options, formula_offsets)

        factor_columns, is_unpredictable = terms.evaluate_factors(frame, self._stored_fit.lenient)
        offsets = new_offset(frame, self._scale.link, new_options, self._fitted_offset_options)
        offsets = np.where(is_unpredictable, np.nan, offsets)
        codes = [labels.find(frame) for labels in self._absorbed_labels]
        return _PreparedRows(
            frame, factor_columns, offsets, as_levels(codes, self._absorbed_labels)
        )

    def _known_offsets(self, frame: pd.DataFrame) -> Floats:
        """Return the rows' offsets. Where the formula's part is missing, only the rest is known."""
        rows = self._prepare_rows(frame, offset=None, exposure=None)
        of_formula = sum(rows.factor_columns[f][:, 0] for f in self._terms.offset_factors)
        return rows.offsets + np.nan_to_num(of_formula)

    def _groups(self, rows: _PreparedRows, for_curves: bool) -> Iterator[RowGroup]:
        return self._stored_fit.row_groups(
            rows.factor_columns, len(rows.frame), rows.levels, for_curves
        )

    # Means, hazard ratios and probabilities

    def predict(
        self,
        exog: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        reference: str | None = None,
        random_effects: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict rows that may have gaps.

        Parameters
        ----------
        exog : DataFrame, dict or array_like
        offset, exposure, which, reference
            As in the results' ``predict``, and with the same defaults.
        random_effects : bool
            Use each known group's own random effects. The export must have had
            ``identifiers=True``.

        Returns
        -------
        Series or DataFrame
            An ordinal or multinomial model gives the probability of each level.

        Examples
        --------
        >>> predictor.predict({"x2": [0.0, 1.0], "x3": [1.0, None], "x4": [0.0, 0.0]}).shape
        (2,)
        """
        rows = NewRows(exog=exog, offset=offset, exposure=exposure, random_effects=random_effects)
        return self.predict_rows(rows, which, reference)

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        prepared = self._prepare_rows(rows.exog, rows.offset, rows.exposure)
        random_rows = self._random_part.rows(
            prepared.frame, prepared.factor_columns, with_known_effects=rows.random_effects
        )
        return prepared.frame.index, self._mixtures_of(prepared, random_rows, scale, reference)

    def _mixtures_of(
        self,
        rows: _PreparedRows,
        random_rows: RandomRows | None,
        scale: ResponseScale,
        reference: str,
    ) -> Iterator[Mixture]:
        """Yield the rows' mixtures, and then warn of the rows that have none."""
        n_from_moments = 0
        for group in self._groups(rows, for_curves=False):
            average = group.average
            coefficients = average.coefficients
            if not scale.counts_constant:
                # An ordinal model's thresholds are the coefficients of the column without factors.
                coefficients = coefficients * (self._terms.factors_per_column > 0)[:, None]
            draws = rows.draws(group, coefficients)

            shift = np.full(len(group.rows), average.constant - self._reference_etas[reference])
            normal = None
            if random_rows is not None:
                shift += random_rows.known_part(group.rows)
                if average.new_group is not None:
                    normal = random_rows.unknown_part(group.rows, average.new_group)
            draws = draws._replace(eta=draws.eta + shift[:, None, None])

            if group.from_moments:
                n_from_moments += len(group.rows)
                draws = draws if self._averages_over_moments else draws.at_mean()
            yield mixture_of(draws, scale, normal)

        self._warn_of_lost_rows(rows)
        self._warn_of_ignored_levels(n_from_moments)

    # Survival curves

    def predict_survival(
        self, exog: Any, times: Any, *, offset: Any = None, given: float | None = None
    ) -> pd.DataFrame:
        """Return a Cox model's probability of surviving beyond each time.

        Parameters
        ----------
        exog : DataFrame or dict
            New rows, with any strata.
        times : float or array_like
        offset : array_like or str, optional
        given : float, optional
            Predict for those who are still alive at this time.

        Returns
        -------
        DataFrame
            A row for each of `exog`, and a column for each time.

        Examples
        --------
        >>> predictor.predict_survival({"x2": [0.0]}, [1, 5])
        Traceback (most recent call last):
        mamiss.exceptions.MamissError: Only a Cox model has survival curves. ...
        """
        if self._strata is None and self._scale.is_ratio:
            raise MamissError(
                "This file holds no baseline hazards, because its many strata may identify people. "
                "For curves, export with identifiers=True."
            )
        if self._strata is None:
            raise MamissError(NO_CURVES)

        times = read_times(times)
        given = read_given_time(given)
        curve_times = with_given_time(times, given)
        rows = self._prepare_rows(exog, offset, exposure=None)
        n_rows = len(rows.frame)
        strata: Ints = np.zeros(n_rows, dtype=np.intp)
        if self._strata.columns:
            strata = self._strata.find(rows.frame)

        survival = np.full((n_rows, len(curve_times)), np.nan)
        longest_follow_up = np.full(n_rows, np.inf)
        for group in self._groups(rows, for_curves=True):
            group_strata = strata[group.rows]
            # A stratum that is new or missing has the code -1, which picks the appended NaN.
            follow_up_by_stratum = np.append(np.asarray(group.average.longest_follow_up), np.nan)
            longest_follow_up[group.rows] = follow_up_by_stratum[group_strata]
            survival[group.rows] = _mean_survival(rows, group, group_strata, curve_times)

        self._warn_of_lost_rows(rows)
        # The code -1 gave these rows the last stratum's curve. `curves_frame` warns of them.
        has_unknown_stratum = np.isnan(longest_follow_up)
        survival[has_unknown_stratum] = np.nan
        survival = conditional_curves(survival, given)
        return curves_frame(survival, longest_follow_up, rows.frame.index, times)

    # Warnings

    def _warn_of_lost_rows(self, rows: _PreparedRows) -> None:
        """Warn of the rows that got no prediction, once all the groups have been taken."""
        self._warn_of_gaps(rows)
        warn_of_unknown_effects(rows.lacks_effect)
        if rows.is_unestimable.any():
            warn(unestimable_rows_warning(rows.is_unestimable, rows.causes))

    def _warn_of_gaps(self, rows: _PreparedRows) -> None:
        is_lost = rows.lacks_average
        if not is_lost.any():
            return
        missing_factors = [
            factor.label
            for factor, columns in zip(self._terms.factors, rows.factor_columns, strict=True)
            if np.isnan(columns[is_lost]).any()
        ]
        gaps = f"gaps in {listing(missing_factors)}" if missing_factors else "gaps"
        warn(
            f"The prediction is NaN for {counted(is_lost.sum(), 'row')} of {len(is_lost):,} with "
            f"{gaps}, because the exported fit cannot predict without those values. Supply them, "
            "or export a fit with missing='impute'."
        )

    def _warn_of_ignored_levels(self, n_from_moments: int) -> None:
        """Warn if the file makes less use of the absorbed effects than the fit itself would."""
        if self._effects_without_levels:
            warn(
                f"The file holds no levels of {listing(self._effects_without_levels)}, so every "
                "row is predicted at the mean of the absorbed effects. For each level's own, "
                "export with identifiers=True."
            )
            return

        if self._absorbed_labels and n_from_moments > 0:
            warn(
                f"The gaps of {counted(n_from_moments, 'row')} are filled without regard to their "
                "absorbed levels, so the fit's own predictions may be much better there. Supply "
                "the values, or export the fit again with this version of mamiss."
            )


def _read_reference_etas(content: Mapping[str, Any]) -> dict[str, float]:
    """Return the linear predictor of each choice of `reference`, the default first.

    A hazard ratio compares with a row of zeros ("zero") or with the average row ("mean"). Other
    models have only "zero", which shifts nothing. A flexible Cox fit has only "mean", from which
    its function is already measured.
    """
    if "reference" not in content:
        return {"zero": 0.0}
    mean_eta = read_number(content["reference"], "mean")
    if content["reference"]["default"] == "zero":
        return {"zero": 0.0, "mean": mean_eta}
    return {"mean": mean_eta}


def _mean_survival(rows: _PreparedRows, group: RowGroup, strata: Ints, times: Floats) -> Floats:
    """Return a group's survival curves, averaged over the baselines and over the draws.

    A fit has one baseline hazard, or one for each imputation. `strata` has only the group's rows,
    and the result has the shape (n_rows, n_times).
    """
    baselines = group.average.baselines
    total = np.zeros((len(group.rows), len(times)))
    for baseline in baselines:
        draws = rows.draws(group, baseline.coefficients)
        for eta, shares in zip(draws.eta[..., 0].T, draws.shares.T, strict=True):
            total += shares[:, None] * baseline.survival(eta, strata, times)
    return total / len(baselines)
