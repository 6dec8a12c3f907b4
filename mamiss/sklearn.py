"""Model averages as scikit-learn estimators. Only this module needs scikit-learn."""

from __future__ import annotations

from typing import Any, Self
from warnings import catch_warnings, simplefilter

import numpy as np
import pandas as pd

from .arrays import Floats
from .checks import counted, listing
from .design.new_rows import new_design
from .exceptions import MamissError, warn
from .flexible.options import flexible_options
from .intake.containers import as_frame, as_matrix
from .intake.variables import find_levels
from .model import ModelAverage

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "mamiss.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["ModelAverageClassifier", "ModelAverageRegressor"]


class _Estimator(BaseEstimator):
    """What the regressor and the classifier share."""

    family: Any

    def __init__(
        self,
        *,
        candidates: Any = "flexible",
        missing: Any = "auto",
        method: Any = "auto",
        terms: str = ".",
        always: Any = None,
        random_state: Any = None,
    ) -> None:
        self.candidates, self.missing, self.method = candidates, missing, method
        self.terms, self.always, self.random_state = terms, always, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Rows are numbered and columns matched by position, as everywhere in scikit-learn."""
        if hasattr(X, "columns"):
            frame = as_frame(X, "X")
        else:
            X = as_matrix(X) if isinstance(X, list | tuple | np.ma.MaskedArray) else X
            X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
            frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(X.shape[1])]).infer_objects()
        validate_data(self, X, reset=reset, skip_check_array=True)
        if reset:
            self._names = list(frame.columns)
        return frame.set_axis(self._names, axis=1).reset_index(drop=True)

    def _fit(self, frame: pd.DataFrame, y: Any, options: dict[str, Any]) -> Self:
        check_consistent_length(frame, y)
        if len(frame) < 2:
            raise MamissError(f"X has {len(frame)} sample(s), and a fit needs more. Add rows.")
        # A fold may leave a column empty, which must not stop a search.
        empty = frame.columns[frame.isna().all()] if self.terms == "." else ()
        if len(empty):
            warn(f"No value is observed in {listing(empty)}, so this fit leaves that out.")
        name = "y"
        while name in frame.columns:
            name += "_"
        data = frame.drop(columns=list(empty)).assign(**{name: y})
        for option, value in options.items():  # a Series would be matched by its labels
            options[option] = value.array if isinstance(value, pd.Series) else value
        model = ModelAverage.from_formula(
            f"{name} ~ {self.terms}",
            data,
            family=self.family,
            candidates=self.candidates,
            always=self.always,
            missing=self.missing,
            eval_env={"pd": pd},
            **options,
        )
        self.results_ = model.fit(self.method, rng=self._seed(), progress=False)
        return self

    def _seed(self) -> Any:
        """Return the seed of one fit. As in scikit-learn, None stands for NumPy's global state."""
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return int(check_random_state(self.random_state).randint(2**31 - 1))
        return self.random_state

    def _means(self, X: Any) -> Floats:
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        if not flexible_options(self.candidates):
            frame = self._estimable(self._known_levels(frame))
        return self.results_.predict(frame).to_numpy(copy=True)

    def _estimable(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Make gaps of values that the fit cannot estimate, so that a search gets its scores."""
        null_space = self.results_._identification.null_space
        if not null_space.relations:
            return frame
        with catch_warnings():
            simplefilter("ignore")  # the prediction gives the same ones
            design = new_design(null_space.dataset, frame, None, None)[0]
        observed = design.observed[design.pattern]
        broken = null_space.broken_by(design.X, observed, design.structure.effects, filled=False)
        for relation, rows in zip(null_space.relations, broken.T, strict=True):
            names = [name for name in null_space.variables_of(relation) if name in frame.columns]
            if rows.any() and names:
                warn(
                    f"The fit cannot estimate {counted(rows.sum(), 'row')}: {relation.cause}. "
                    f"Their values of {listing(names)} count as gaps."
                )
                frame = frame.assign(**{n: frame[n].astype(object).mask(rows) for n in names})
        return frame

    def _known_levels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A level that only the test rows have is a gap, as it is in a flexible fit."""
        dataset = self.results_._setup.dataset
        for atom, known in dataset.coding.levels.items():
            factor = dataset.coding.factors[atom]
            name, code = dataset.table.variables[factor.sources[0]].name, factor.expression
            if name in frame.columns and (code is None or code.bare or name in code.boxed):
                codes, found = pd.factorize(frame[name])
                if (new := find_levels(known, found.tolist()) < 0).any():
                    warn(
                        f"{name!r} has levels that the fit has not seen: "
                        f"{listing(found[new])}. They count as gaps."
                    )
                    frame[name] = frame[name].astype(object).mask(np.append(new, False)[codes])
        return frame


def _target(y: Any, estimator: _Estimator) -> Any:
    if y is None:
        raise MamissError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    return column_or_1d(y, warn=True)


class ModelAverageRegressor(RegressorMixin, _Estimator):
    """A model average that predicts a number from columns with gaps and categories.

    Parameters
    ----------
    family : str or statsmodels family
    candidates, missing, always
        As in `ModelAverage.from_formula`, but the candidates are flexible by default.
    method : str or options
        As in `ModelAverage.fit`.
    terms : str
        The right-hand side of the formula. The columns of an array are ``x0``, ``x1`` and so on.
    random_state : int or RandomState, optional
        The seed of any imputation or sampled subsets. Flexible candidates need none. By default it
        is drawn from NumPy's global state, which ``np.random.seed`` sets.

    Attributes
    ----------
    results_ : FlexibleResults or ModelAverageResults
        The whole fit, with ``summary``, ``validate`` and ``export``.
    n_features_in_ : int
    feature_names_in_ : array of str
        If `X` had names.

    Examples
    --------
    >>> from mamiss import datasets
    >>> from mamiss.sklearn import ModelAverageRegressor
    >>> data = datasets.zhang2013(a=-1, rng=0).data
    >>> X, y = data.drop(columns="y"), data["y"]
    >>> ModelAverageRegressor().fit(X, y).predict(X).shape
    (100,)
    """

    def __init__(
        self,
        *,
        family: Any = "gaussian",
        candidates: Any = "flexible",
        missing: Any = "auto",
        method: Any = "auto",
        terms: str = ".",
        always: Any = None,
        random_state: Any = None,
    ) -> None:
        self.family, self.candidates, self.missing, self.method = (
            family,
            candidates,
            missing,
            method,
        )
        self.terms, self.always, self.random_state = terms, always, random_state

    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weights: Any = None) -> Self:
        """Fit the average.

        Parameters
        ----------
        X : DataFrame or array_like
            It may have NaN, text and categoricals.
        y : array_like
        groups, sample_weights : array_like or str, optional
            As in `ModelAverage.from_formula`. These are a survey's weights, on any scale, and not
            scikit-learn's ``sample_weight``, which counts copies of a row.

        Returns
        -------
        self
        """
        y = check_array(_target(y, self), dtype=float, ensure_2d=False, input_name="y")
        options = {"groups": groups, "sample_weights": sample_weights}
        return self._fit(self._frame(X, reset=True), y, options)

    def predict(self, X: Any) -> Floats:
        """The predicted mean of each row."""
        return self._means(X)


class ModelAverageClassifier(ClassifierMixin, _Estimator):
    """A model average of logits, for two or more classes, from columns with gaps and categories.

    Parameters
    ----------
    candidates, missing, method, terms, always, random_state
        As in `ModelAverageRegressor`.

    Attributes
    ----------
    classes_ : array
    results_ : FlexibleResults or ModelAverageResults
        The whole fit, whose response is each row's place in `classes_`.
    n_features_in_ : int
    feature_names_in_ : array of str
        If `X` had names.

    Examples
    --------
    >>> from mamiss import datasets
    >>> from mamiss.sklearn import ModelAverageClassifier
    >>> data = datasets.zhang2013(a=-1, rng=0).data
    >>> X, y = data.drop(columns="y"), data["y"] > data["y"].median()
    >>> ModelAverageClassifier().fit(X, y).predict_proba(X).shape
    (100, 2)
    """

    @property
    def family(self) -> str:
        """That of the fit, which depends on the number of classes."""
        return "multinomial" if len(getattr(self, "classes_", ())) > 2 else "binomial"

    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weights: Any = None) -> Self:
        """Fit the average. The arguments are those of `ModelAverageRegressor.fit`."""
        y, frame = _target(y, self), self._frame(X, reset=True)
        if pd.isna(y).any() or (y.dtype.kind == "f" and np.isinf(y).any()):
            raise MamissError("Input y contains NaN or infinity. Leave those rows out.")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise MamissError("y has only one class, so there is nothing to predict. Add rows.")
        return self._fit(frame, codes, {"groups": groups, "sample_weights": sample_weights})

    def predict_proba(self, X: Any) -> Floats:
        """The chance of each class, in the order of `classes_`."""
        chances = self._means(X)
        return chances if chances.ndim > 1 else np.column_stack([1 - chances, chances])

    def predict(self, X: Any) -> Any:
        """The likeliest class of each row."""
        chances = self.predict_proba(X)
        if np.isnan(chances).any():
            raise MamissError(
                "Some rows have no prediction, for the reason that the warning gives, and a class "
                "cannot be NaN. Use predict_proba, or leave missing at 'auto'."
            )
        return self.classes_[chances.argmax(axis=1)]
