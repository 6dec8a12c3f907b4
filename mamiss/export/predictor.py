"""The predictor that `load_predictor` reads from an exported file.

It predicts new rows in three steps.

1. `StoredTerms` computes the rows' *factors*, whose products are the terms of the formula.
2. `StoredAverages` or `StoredFlexible` sorts the rows into groups by their *gaps* (missing values),
   and gives each group's linear predictors. Where gaps are filled from the file's means and
   covariances, a predictor has a normal distribution and not a single value.
3. This module adds the offsets and any absorbed or random effects, and yields a `Mixture`: the
   values that each row's linear predictors may take, with their shares. The base class `Predictor`
   averages the response's mean over those.

A group's `average` holds the coefficients that predict it, averaged over the candidate models.
*Absorbed effects* are the fixed effects after "|" in the formula, and `eta` is a linear predictor.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import check_flag, counted, listing
from ..design.groups import as_levels
from ..design.new_rows import new_frame, new_offset, warn_of_second_offset
from ..exceptions import MamissError, warn
from ..fitting.effects.levels import Levels
from ..inference.identification.null_space import causes_of, unestimable_rows_warning
from ..inference.prediction.base import Mixture, NewRows, Predictor
from ..inference.prediction.effects import warn_of_unknown_effects
from ..inference.prediction.survival import NO_CURVES, curves_frame
from ..intake.columns import read_times
from ..spec.scale import ResponseScale
from .averages import RowGroup, StoredAverages
from .file import damaged_file_error, read, read_number
from .flexible import StoredFlexible
from .labels import read_labels
from .mixtures import NORMAL_POINTS, NORMAL_SHARES, multivariate_mixtures, normal_mixture
from .random_effects import StoredRandomEffect
from .relations import broken_relations
from .scales import UNBOUNDED_LINKS, read_scale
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


def load_predictor(path: Any) -> ExportedPredictor:
    """Read a file that a fit's ``export`` wrote, with this or any earlier version of mamiss.

    No code from the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    ExportedPredictor

    Examples
    --------
    >>> import tempfile
    >>> from mamiss import load_predictor
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.export(f"{folder}/model.json")
    ...     predictor = load_predictor(f"{folder}/model.json")
    >>> predictor.columns
    ['x2', 'x3', 'x4']
    """
    content = read(path)
    try:
        return ExportedPredictor(content)
    except KeyError as error:
        raise damaged_file_error(path, f"it lacks {error}") from None
    except _MALFORMED_CONTENT_ERRORS as error:
        cause = str(error)[:_MAX_CAUSE_LENGTH].rstrip(".")
        raise damaged_file_error(path, cause) from None


@dataclass(frozen=True)
class _PreparedRows:
    """New rows that have been read and grouped.

    Attributes
    ----------
    frame : DataFrame
    factor_columns : list of ndarray
        The columns of each factor, with NaN in the gaps.
    offsets : ndarray of shape (n_rows,)
        The sum of the options `offset` and `exposure`, on the scale of the linear predictor. It is
        NaN in a row that has no prediction for a reason that has already been reported.
    groups : list of RowGroup
        The rows that can be predicted despite any gaps.
    """

    frame: pd.DataFrame
    factor_columns: list[Floats]
    offsets: Floats
    groups: list[RowGroup]


class ExportedPredictor(Predictor):
    """A fitted model that was read from a file by `load_predictor`, and predicts new rows.

    Attributes
    ----------
    response, model : str
        What is predicted, and by which kind of model.
    columns : list of str
        The columns that `predict` needs in new rows.

    Examples
    --------
    The examples of the methods use the `predictor` of `load_predictor`.

    >>> predictor.response
    'y'
    """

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
        self._random_effects = [
            StoredRandomEffect(entry, self._terms) for entry in content.get("random_terms", ())
        ]
        self._stored_fit = self._read_fit(content)
        self._averages_mean_over_gaps = _averages_mean_over_gaps(content, scale)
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
        """Read and group the user's rows, and warn of those whose values rule out a prediction."""
        if exog is None:
            raise MamissError("A file holds no rows of its own. Pass the rows to predict.")
        terms = self._terms
        frame = new_frame(exog, terms.inputs, self._accepts_arrays)

        new_options = (offset, exposure)
        formula_offsets = [terms.factors[f].label for f in terms.offset_factors]
        warn_of_second_offset(new_options, self._fitted_offset_options, formula_offsets)

        factor_columns, is_unpredictable = terms.evaluate_factors(frame, self._stored_fit.lenient)
        offsets = new_offset(frame, self._scale.link, new_options, self._fitted_offset_options)
        rows = _PreparedRows(
            frame=frame,
            factor_columns=factor_columns,
            offsets=np.where(is_unpredictable, np.nan, offsets),
            groups=list(self._stored_fit.row_groups(factor_columns, len(frame))),
        )
        rows.offsets[self._find_unestimable(rows)] = np.nan
        return rows

    def _absorbed_levels(self, frame: pd.DataFrame) -> Levels | None:
        """Return the rows' levels of the absorbed effects, or None if the file has no levels."""
        codes = [labels.find(frame) for labels in self._absorbed_labels]
        return as_levels(codes, self._absorbed_labels)

    def _find_unestimable(self, rows: _PreparedRows) -> Mask:
        """Return the mask of the rows of which the fit's data say nothing, and warn of them.

        Such a row breaks a *relation*, which is an equation that held among the columns of every
        fitted row. An example is a row in an empty cell of an interaction.
        """
        is_unestimable = np.zeros(len(rows.frame), dtype=bool)
        groups = [group for group in rows.groups if group.average.relations]
        if not groups:
            return is_unestimable

        levels = self._absorbed_levels(rows.frame)
        causes: list[str] = []
        for group in groups:
            average = group.average
            # A row that lacks a prediction for another reason, such as a new level, is reported
            # with that reason alone.
            positions = group.rows[~np.isnan(rows.offsets[group.rows])]
            if levels is not None and average.effects is not None:
                positions = positions[~np.isnan(average.effects.sum_for_rows(levels, positions))]

            is_broken = broken_relations(
                average.relations,
                self._terms,
                [columns[positions] for columns in rows.factor_columns],
                n_rows=len(positions),
                levels=None if levels is None else levels.take(positions),
                is_filled=group.is_filled,
            )
            is_unestimable[positions] = np.any(is_broken, axis=1)
            causes += causes_of(average.relations, is_broken)

        if is_unestimable.any():
            warn(unestimable_rows_warning(is_unestimable, causes))
        return is_unestimable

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
            Add each known group's random effects. The export must have had ``identifiers=True``.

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

        # The random effects and the reference shift the linear predictor as an offset does.
        offsets = prepared.offsets
        check_flag("random_effects", rows.random_effects)
        if rows.random_effects:
            offsets = offsets + self._sum_of_random_effects(prepared)
        offsets = offsets - self._reference_etas[reference]

        has_several_predictors = bool(scale.link.shape)
        if has_several_predictors:
            mixtures = self._mixtures_of_several_predictors(prepared, offsets, scale)
        else:
            mixtures = self._mixtures_of_one_predictor(prepared, offsets, scale)
        return prepared.frame.index, mixtures

    def _sum_of_random_effects(self, rows: _PreparedRows) -> Floats:
        if not self._random_effects:
            raise MamissError(
                "This file holds no random effects. Leave random_effects out, or export a mixed "
                "model with identifiers=True."
            )
        total: Floats = np.zeros(len(rows.frame))
        for effect in self._random_effects:
            total = total + effect.contribution(rows.frame, rows.factor_columns)
        return total

    def _mixtures_of_one_predictor(
        self, rows: _PreparedRows, offsets: Floats, scale: ResponseScale
    ) -> Iterator[Mixture]:
        """Yield the mixtures of a model in which each row has one linear predictor."""
        n_rows = len(rows.frame)
        eta = np.full(n_rows, np.nan)
        standard_deviations = np.zeros(n_rows)
        absorbed_effects = np.zeros(n_rows)
        levels = self._absorbed_levels(rows.frame)
        for group in rows.groups:
            average = group.average
            distribution = group.eta_for(average.coefficients)
            eta[group.rows] = distribution.mean + average.constant
            standard_deviations[group.rows] = distribution.spread
            if levels is not None and average.effects is not None:
                absorbed_effects[group.rows] = average.effects.sum_for_rows(levels, group.rows)

        # The parts are added one at a time, so that each warning has only its own NaN to count.
        self._warn_of_gaps(rows, is_lost=np.isnan(eta) & ~np.isnan(offsets))
        eta += offsets
        warn_of_unknown_effects(absorbed_effects, eta)
        self._warn_of_ignored_levels(rows)
        eta += absorbed_effects

        # The second mixture overrides the first for the rows whose gaps were filled.
        yield Mixture.certain(eta)
        if self._averages_mean_over_gaps and not scale.is_linear:
            uncertain = np.flatnonzero(standard_deviations > 0)
            yield normal_mixture(uncertain, eta[uncertain], standard_deviations[uncertain])

    def _mixtures_of_several_predictors(
        self, rows: _PreparedRows, offsets: Floats, scale: ResponseScale
    ) -> Iterator[Mixture]:
        """Yield the mixtures of an ordinal or multinomial model."""
        # An ordinal model's thresholds are the coefficients of the constant column, which has no
        # factors. Its linear scale leaves them out, so that a row's predictors are all equal.
        is_counted_column = np.ones(self._terms.n_columns, dtype=bool)
        if not scale.counts_constant:
            is_counted_column = self._terms.factors_per_column > 0

        is_lost = ~np.isnan(offsets)  # until a group predicts the row
        for group in rows.groups:
            coefficients = group.average.coefficients * is_counted_column[:, None]
            eta, covariances = group.eta_for(coefficients)
            eta = eta + offsets[group.rows, None]
            is_lost[group.rows[~np.isnan(eta[:, 0])]] = False
            if group.is_filled and not scale.is_linear:
                yield from multivariate_mixtures(group.rows, eta, covariances)
            else:
                yield Mixture.certain(eta, group.rows)
        self._warn_of_gaps(rows, is_lost)

    # Survival curves

    def predict_survival(self, exog: Any, times: Any, *, offset: Any = None) -> pd.DataFrame:
        """Return a Cox model's probability of surviving beyond each time.

        Parameters
        ----------
        exog : DataFrame or dict
            New rows, with any strata.
        times : float or array_like
        offset : array_like or str, optional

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
        rows = self._prepare_rows(exog, offset, exposure=None)
        n_rows = len(rows.frame)
        strata: Ints = np.zeros(n_rows, dtype=np.intp)
        if self._strata.columns:
            strata = self._strata.find(rows.frame)

        survival = np.full((n_rows, len(times)), np.nan)
        longest_follow_up = np.full(n_rows, np.inf)
        for group in rows.groups:
            group_strata = strata[group.rows]
            # A stratum that is new or missing has the code -1, which picks the appended NaN.
            follow_up_by_stratum = np.append(np.asarray(group.average.longest_follow_up), np.nan)
            longest_follow_up[group.rows] = follow_up_by_stratum[group_strata]
            survival[group.rows] = _mean_survival(
                group, offsets=rows.offsets[group.rows], strata=group_strata, times=times
            )

        self._warn_of_gaps(rows, is_lost=np.isnan(survival[:, 0]) & ~np.isnan(rows.offsets))
        # The code -1 gave these rows the last stratum's curve. `curves_frame` warns of them.
        has_unknown_stratum = np.isnan(longest_follow_up)
        survival[has_unknown_stratum] = np.nan
        return curves_frame(survival, longest_follow_up, rows.frame.index, times)

    # Warnings

    def _warn_of_gaps(self, rows: _PreparedRows, is_lost: Mask) -> None:
        """Warn of the rows that have no prediction because of their gaps."""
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

    def _warn_of_ignored_levels(self, rows: _PreparedRows) -> None:
        """Warn if the file makes less use of the absorbed effects than the fit itself would."""
        if self._effects_without_levels:
            warn(
                f"The file holds no levels of {listing(self._effects_without_levels)}, so every "
                "row is predicted at the mean of the absorbed effects. For each level's own, "
                "export with identifiers=True."
            )
            return

        n_filled = sum(len(group.rows) for group in rows.groups if group.is_filled)
        if self._absorbed_labels and n_filled > 0:
            warn(
                f"The gaps of {counted(n_filled, 'row')} are filled without regard to their "
                "absorbed levels, so the fit's own predictions may be much better there. Supply "
                "the values, or predict from the fit."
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


def _averages_mean_over_gaps(content: Mapping[str, Any], scale: ResponseScale) -> bool:
    """Return whether a filled row's mean is averaged over the distribution of its one predictor.

    If not, its prediction is the inverse link of that predictor's mean.
    """
    # The identity link needs no averaging, and the others may have no valid mean in a normal tail.
    if content["link"]["name"] not in UNBOUNDED_LINKS:
        return False
    if not scale.is_ratio:
        return True
    # Averaging raises exp(eta) by the factor exp(variance / 2). Under the rule "patterns", other
    # rows with gaps are predicted by fits without the missing terms, and a Cox fit has no intercept
    # to take up that factor. So hazard ratios are averaged only if all gaps are filled alike.
    return content.get("averages", {}).get("gaps") == "fill"


def _mean_survival(group: RowGroup, *, offsets: Floats, strata: Ints, times: Floats) -> Floats:
    """Return a group's survival curves, averaged over the baselines and over any filled gaps.

    A fit has one baseline hazard, or one for each imputation. Filled gaps make the linear predictor
    normal, and Gauss-Hermite quadrature averages over it.

    `offsets` and `strata` have only the group's rows. The result has shape (n_rows, n_times).
    """
    points_and_shares = [(0.0, 1.0)]
    if group.is_filled:
        points_and_shares = list(zip(NORMAL_POINTS, NORMAL_SHARES, strict=True))

    baselines = group.average.baselines
    total = np.zeros((len(group.rows), len(times)))
    for baseline in baselines:
        mean_eta, standard_deviations = group.eta_for(baseline.coefficients)
        for point, share in points_and_shares:
            eta = mean_eta + offsets + point * standard_deviations
            total += share * baseline.survival(eta, strata, times)
    return total / len(baselines)
