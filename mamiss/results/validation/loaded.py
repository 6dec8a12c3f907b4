"""`load_predictor`, and the predictor that it returns, which can be validated as results can.

`export/predictor.py` has all that predicts. Validation is added here, since it returns results.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...exceptions import MamissError
from ...export.development import read_development
from ...export.predictor import ExportedPredictor, read_predictor
from ...inference.validation.cohort import CohortPredictions, predict_cohort
from ...intake.containers import as_frame
from .accounts import cohort_account
from .results import Validation

_FROM_EARLIER_RELEASE = (
    "It was written by an earlier release of mamiss, which did not store how to read the response. "
    "Export the fit again with this release."
)


def load_predictor(path: Any) -> LoadedPredictor:
    """Read a file that a fit's ``export`` wrote, with this or any earlier version of mamiss.

    No code from the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    LoadedPredictor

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
    return read_predictor(path, LoadedPredictor)


class LoadedPredictor(ExportedPredictor):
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
        super().__init__(content)
        entry = content.get("validation", {"refused": _FROM_EARLIER_RELEASE})
        self._refusal = entry.get("refused")
        if self._refusal is not None:
            return
        self._development = read_development(entry, self._scale)
        self._facts = {
            "Response": self.response,
            "Family": self.model,
            "Missing": str(entry["missing"]),
            "Candidates": str(entry["candidates"]),
            "Method": str(entry["method"]),
        }

    def validate(self, data: Any = None, *, horizon: float | None = None) -> Validation:
        """Measure how well the file predicts a cohort, with the scores that its fit would give.

        Parameters
        ----------
        data : DataFrame or dict
            The cohort, with the response and any weights, groups and strata under the names that
            they had in the fit.
        horizon : float, optional
            For a Cox model, the time by which the risks are scored. By default it is chosen from
            the follow-up.

        Returns
        -------
        Validation

        Examples
        --------
        >>> from mamiss import datasets
        >>> cohort = datasets.zhang2013(a=-1, rng=1).data
        >>> bool(predictor.validate(cohort).scores["r2"] > 0)
        True
        """
        if self._refusal is not None:
            raise MamissError(f"This file predicts, but cannot be validated. {self._refusal}")
        if data is None or isinstance(data, int | str):
            raise MamissError(
                "A file holds no rows to deal into folds. Pass a cohort: validate(data=frame)."
            )

        predictions = CohortPredictions(
            etas=self.predictors_to_score,
            offsets=self._known_offsets,
            survival=self.predict_survival,
        )
        cohort = predict_cohort(self._development, predictions, as_frame(data), horizon)
        return Validation(cohort.evaluation, cohort_account(self._facts, cohort))
