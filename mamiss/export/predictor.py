"""A predictor that was read from a file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import check_flag, counted, listing
from ..design.groups import Labels, as_levels
from ..design.new_rows import new_frame, new_offset, warn_of_second_offset
from ..exceptions import MamissError, warn
from ..formula.portable.vocabulary import constant
from ..inference.identification.null_space import causes_of, unestimable_rows
from ..inference.prediction.base import Mixture, NewRows, Predictor
from ..inference.prediction.effects import Effects, warn_of_unknown_effects
from ..inference.prediction.survival import NO_CURVES, curves_frame
from ..intake.columns import read_times
from ..spec.scale import ResponseScale
from .averages import Part, StoredAverages
from .file import damaged, numbers, read
from .flexible import StoredFlexible
from .mixtures import multivariate_mixtures, normal_mixture
from .moments import POINTS, SHARES
from .random_effects import stored_effects
from .relations import broken_relations
from .scales import UNBOUNDED, read_scale
from .terms import StoredTerms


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
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as e:
        cause = f"it lacks {e}" if isinstance(e, KeyError) else str(e)[:100].rstrip(".")
        raise damaged(path, cause) from None


def _labels(entry: Mapping[str, Any]) -> Labels:
    levels = pd.Index(list(constant(entry["levels"])), dtype=object, tupleize_cols=False)
    if not len(entry["columns"]) and levels.tolist() != [0]:  # the one stratum of all rows
        raise ValueError("some levels belong to no column")
    return Labels(tuple(map(str, entry["columns"])), levels)


class ExportedPredictor(Predictor):
    """What `load_predictor` returns.

    Attributes
    ----------
    response, model : str
        What is predicted, and by which kind of model.
    columns : list of str
        Those that `predict` needs in new rows.

    Examples
    --------
    The examples of the methods use the `predictor` of `load_predictor`.

    >>> predictor.response
    'y'
    """

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.response, self.model = str(content["response"]), str(content["model"])
        scale, self._terms = read_scale(content), StoredTerms(content)
        self._link = scale.link
        self._curved, self._positional = content["link"]["name"] in UNBOUNDED, content["positional"]
        self._options = content["options"].get("offset"), content["options"].get("exposure")
        self._effects = [_labels(own) for own in content["effects"] if "levels" in own]
        self._hidden = [
            "^".join(own["columns"]) for own in content["effects"] if "levels" not in own
        ]
        self._strata = _labels(content["strata"]) if "strata" in content else None
        # The linear predictor of each row that a ratio can compare with, the default first.
        self._origins = {"zero": 0.0}
        if "reference" in content:
            mean = {"mean": float(numbers(content["reference"]["mean"]))}
            is_zero = content["reference"]["default"] == "zero"
            self._origins = self._origins | mean if is_zero else mean
        super().__init__(scale, tuple(self._origins))
        self._random = stored_effects(content, self._terms, _labels)
        strata = 0 if self._strata is None else len(self._strata.levels)
        levels = sum(len(effect.levels) + 1 for effect in self._effects)
        self._averages = (
            StoredFlexible(content["flexible"], self._terms, strata, self._link.shape)
            if "flexible" in content
            else StoredAverages(content["averages"], self._terms, levels, strata, self._link.shape)
        )
        # A Cox model without some terms has no intercept that would take up their spread.
        self._curved &= not scale.is_ratio or content.get("averages", {}).get("gaps") == "fill"
        named = [*self._options, *(name for effect in self._effects for name in effect.columns)]
        self.columns = list(
            dict.fromkeys([*self._terms.columns, *(n for n in named if isinstance(n, str))])
        )

    def _rows(
        self, exog: Any, offset: Any, exposure: Any
    ) -> tuple[pd.DataFrame, Floats, list[Part], list[Floats]]:
        """The frame, its offsets, the parts that predict it, and its factors' columns."""
        if exog is None:
            raise MamissError("A file holds no rows of its own. Pass the rows to predict.")
        terms, given = self._terms, (offset, exposure)
        frame = new_frame(exog, terms.inputs, bool(self._positional))
        warn_of_second_offset(given, self._options, [terms.factors[f].label for f in terms.offsets])
        blocks, undefined = terms.read(frame, self._averages.lenient)
        offsets = np.where(undefined, np.nan, new_offset(frame, self._link, given, self._options))
        parts = list(self._averages.parts(blocks, len(frame)))
        offsets[self._unestimable(frame, parts, blocks, ~np.isnan(offsets))] = np.nan
        return frame, offsets, parts, blocks

    def _unestimable(
        self, frame: pd.DataFrame, parts: list[Part], blocks: list[Floats], predicted: Mask
    ) -> Mask:
        """Return (n,) which of the `predicted` rows the fit could not estimate, with a warning."""
        lost, causes = np.zeros(len(frame), dtype=bool), []
        parts = [part for part in parts if part.average.relations]
        if not parts:
            return lost
        levels = as_levels([effect.find(frame) for effect in self._effects], self._effects)
        for part in parts:
            rows, average = part.rows[predicted[part.rows]], part.average
            if levels is not None and average.effects is not None:  # a new level has its own cause
                rows = rows[~np.isnan(Effects(*average.effects).at(levels, rows))]
            broken = broken_relations(
                average.relations,
                self._terms,
                [block[rows] for block in blocks],
                len(rows),
                None if levels is None else levels.take(rows),
                part.filled,
            )
            lost[rows] = broken.any(axis=1)
            causes += causes_of(average.relations, broken)
        if lost.any():
            warn(unestimable_rows(lost, causes))
        return lost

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
            An ordinal or multinomial model gives the chance of each level.

        Examples
        --------
        >>> predictor.predict({"x2": [0.0, 1.0], "x3": [1.0, None], "x4": [0.0, 0.0]}).shape
        (2,)
        """
        return self.predicted(NewRows(exog, offset, exposure, random_effects), which, reference)

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        frame, offsets, parts, blocks = self._rows(rows.exog, rows.offset, rows.exposure)
        offsets = offsets + self._random_part(frame, blocks, rows.random_effects)
        offsets = offsets - self._origins[reference]
        if scale.link.shape:
            return frame.index, self._of_several(parts, offsets, scale)
        return frame.index, self._of_single(frame, parts, offsets, scale)

    def _of_single(
        self, frame: pd.DataFrame, parts: list[Part], offsets: Floats, scale: ResponseScale
    ) -> Iterator[Mixture]:
        """Yield the mixtures of rows that have one linear predictor each."""
        eta = np.full(len(frame), np.nan)
        spreads, effects = np.zeros((2, len(frame)))
        levels = as_levels([effect.find(frame) for effect in self._effects], self._effects)
        for part in parts:
            eta[part.rows], spreads[part.rows] = part.predictor(part.average.coefficients)
            eta[part.rows] += part.average.constant
            if levels is not None and part.average.effects is not None:
                effects[part.rows] = Effects(*part.average.effects).at(levels, part.rows)
        _warn_of_gaps(np.isnan(eta) & ~np.isnan(offsets))
        eta += offsets
        warn_of_unknown_effects(effects, eta)
        self._warn_of_levels(sum(len(part.rows) for part in parts if part.filled))
        eta += effects
        yield Mixture.certain(eta)
        if self._curved and not scale.is_linear:
            rows = np.flatnonzero(spreads > 0)
            yield normal_mixture(rows, eta[rows], spreads[rows])

    def _of_several(
        self, parts: list[Part], offsets: Floats, scale: ResponseScale
    ) -> Iterator[Mixture]:
        """Yield the mixtures of rows that have several linear predictors each."""
        terms = self._terms
        # The term without factors holds any thresholds.
        is_slope = np.repeat([len(term) > 0 for term in terms.terms], np.diff(terms.bounds))
        counted_columns = is_slope | scale.counts_constant
        lacking = ~np.isnan(offsets)
        for part in parts:
            eta, covariances = part.predictor(part.average.coefficients * counted_columns[:, None])
            eta = eta + offsets[part.rows, None]
            lacking[part.rows] &= np.isnan(eta[:, 0])
            if part.filled and not scale.is_linear:
                yield from multivariate_mixtures(part.rows, eta, covariances)
            else:
                yield Mixture.certain(eta, part.rows)
        _warn_of_gaps(lacking)

    def _random_part(self, frame: pd.DataFrame, blocks: list[Floats], wanted: bool) -> Any:
        check_flag("random_effects", wanted)
        if wanted and not self._random:
            raise MamissError(
                "This file holds no random effects. Leave random_effects out, or export a mixed "
                "model with identifiers=True."
            )
        return sum(effect.at(frame, blocks) for effect in self._random if wanted)

    def _warn_of_levels(self, filled: int) -> None:
        if self._hidden:
            warn(
                f"The file holds no levels of {listing(self._hidden)}, so every row is predicted "
                "at the mean of the absorbed effects. For each level's own, export with "
                "identifiers=True."
            )
        elif self._effects and filled:
            warn(
                f"The gaps of {counted(filled, 'row')} are filled without regard to their absorbed "
                "levels, so the fit's own predictions may be much better there. Supply the values, "
                "or predict from the fit."
            )

    def predict_survival(self, exog: Any, times: Any, *, offset: Any = None) -> pd.DataFrame:
        """A Cox model's chance of surviving beyond each time.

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
        times, (frame, offsets, parts, _) = read_times(times), self._rows(exog, offset, None)
        strata: Ints = np.zeros(len(frame), dtype=np.intp)
        strata = self._strata.find(frame) if self._strata.columns else strata
        found, longest = np.full((len(frame), len(times)), np.nan), np.full(len(frame), np.inf)
        for part in parts:
            rows, baselines = part.rows, part.average.baselines
            total = np.zeros((len(rows), len(times)))
            longest[rows] = np.append(np.asarray(part.average.longest), np.nan)[strata[rows]]
            nodes = list(zip(POINTS, SHARES, strict=True)) if part.filled else [(0.0, 1.0)]
            for coefficients, baseline in baselines:
                eta, spread = part.predictor(coefficients)
                for point, share in nodes:
                    moved = eta + offsets[rows] + point * spread
                    total += share * baseline.survival(moved, strata[rows], times)
            found[rows] = total / len(baselines)
        _warn_of_gaps(np.isnan(found[:, 0]) & ~np.isnan(offsets))
        found[np.isnan(longest)] = np.nan
        return curves_frame(found, longest, frame.index, times)

    def __repr__(self) -> str:
        return (
            f"<ExportedPredictor for {self.response}: {self.model}, from {listing(self.columns)}>"
        )


def _warn_of_gaps(lost: Any) -> None:
    if lost.any():
        warn(
            f"The prediction is NaN for {counted(lost.sum(), 'row')} of {len(lost):,} with gaps "
            "that the fit could not predict with. Supply the values, or export a fit with "
            "missing='impute'."
        )
