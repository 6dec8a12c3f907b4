"""Model averages as scikit-learn estimators. Only this module needs scikit-learn.

Each estimator writes a formula for the columns of `X`, fits a `ModelAverage`, and keeps the fit as
`results_`. A *gap* is a missing value. *Flexible* candidates, the default here, are penalised
models with curves and interactions, which are meant for prediction.

A grid search or a cross-validation fits on many subsets of the rows, and must not stop because one
of them lacks a column or a level. So what a fit cannot use counts as a gap, with a warning.
"""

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
from .formula.code.factors import Factor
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

# A seed that is drawn from a `RandomState` lies below the largest 32-bit integer.
_SEED_LIMIT = 2**31 - 1


class _Estimator(BaseEstimator):
    """The fitting and predicting that the regressor and the classifier share."""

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
        self.candidates = candidates
        self.missing = missing
        self.method = method
        self.terms = terms
        self.always = always
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        return tags

    def _read_features(self, X: Any, reset: bool) -> pd.DataFrame:
        """Return `X` as a frame. `reset` is True when fitting, and records the columns.

        As everywhere in scikit-learn, rows and columns are matched by position. So the rows are
        numbered afresh, and the columns get the names that they had in the fit.
        """
        if hasattr(X, "columns"):
            frame = as_frame(X, "X")
        else:
            if isinstance(X, list | tuple | np.ma.MaskedArray):
                X = as_matrix(X)
            X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
            names = [f"x{j}" for j in range(X.shape[1])]
            frame = pd.DataFrame(X, columns=names).infer_objects()

        validate_data(self, X, reset=reset, skip_check_array=True)
        if reset:
            self._column_names = list(frame.columns)
        return frame.set_axis(self._column_names, axis=1).reset_index(drop=True)

    # Fitting

    def _fit(self, frame: pd.DataFrame, y: Any, groups: Any, sample_weights: Any) -> Self:
        """Fit the average of a numeric response, and keep it as `results_`."""
        check_consistent_length(frame, y)
        if len(frame) < 2:
            raise MamissError(f"X has {len(frame)} sample(s), and a fit needs more. Add rows.")

        # A fold may leave a column empty, which must not stop a grid search.
        empty_columns = []
        if self.terms == ".":
            empty_columns = list(frame.columns[frame.isna().all()])
        if empty_columns:
            warn(
                f"No value is observed in {listing(empty_columns)}, so this fit leaves out "
                f"{counted(len(empty_columns), 'column')}."
            )

        response_name = "y"
        while response_name in frame.columns:
            response_name += "_"
        data = frame.drop(columns=empty_columns).assign(**{response_name: y})

        model = ModelAverage.from_formula(
            f"{response_name} ~ {self.terms}",
            data,
            family=self.family,
            candidates=self.candidates,
            always=self.always,
            missing=self.missing,
            groups=_without_index(groups),
            sample_weights=_without_index(sample_weights),
            eval_env={"pd": pd},
        )
        self.results_ = model.fit(self.method, rng=self._seed(), progress=False)
        return self

    def _seed(self) -> Any:
        """Return the seed of one fit. As in scikit-learn, None stands for NumPy's global state."""
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return int(check_random_state(self.random_state).randint(_SEED_LIMIT))
        return self.random_state

    # Predicting

    def _predict_means(self, X: Any) -> Floats:
        """Return each row's predicted mean, or its probability of each of several classes."""
        check_is_fitted(self)
        frame = self._read_features(X, reset=False)
        # A flexible fit takes a new level for a gap by itself.
        if not flexible_options(self.candidates):
            frame = self._mask_new_levels(frame)
            frame = self._mask_inestimable_values(frame)
        return self.results_.predict(frame).to_numpy(copy=True)

    def _mask_new_levels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Turn the levels that the fit has not seen into gaps, in place, and return the frame."""
        dataset = self.results_._setup.dataset
        # An atom is one factor of a term, such as ``g`` or ``C(g)``.
        for atom, fitted_levels in dataset.coding.levels.items():
            factor = dataset.coding.factors[atom]
            name = dataset.table.variables[factor.sources[0]].name
            if name not in frame.columns or not _has_levels_of_column(factor, name):
                continue

            codes, levels = pd.factorize(frame[name])
            is_new_level = find_levels(fitted_levels, levels.tolist()) < 0
            if not is_new_level.any():
                continue
            warn(
                f"{name!r} has levels that the fit has not seen: "
                f"{listing(levels[is_new_level])}. They count as gaps."
            )
            # A gap has the code -1, and so picks the False at the end.
            has_new_level = np.append(is_new_level, False)[codes]
            frame[name] = frame[name].astype(object).mask(has_new_level)
        return frame

    def _mask_inestimable_values(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame with gaps in place of the values that the fit cannot predict from.

        A *relation* is a linear dependence among the columns that holds in all the fitted rows, as
        when a dummy is always zero. A new row that breaks one would have no prediction, and a
        grid search would then get no score.
        """
        null_space = self.results_._identification.null_space
        if not null_space.relations:
            return frame

        with catch_warnings():
            simplefilter("ignore")  # The prediction gives the same warnings.
            design, _ = new_design(null_space.dataset, frame, offset=None, exposure=None)
        observed_terms = design.observed[design.pattern]
        is_broken = null_space.broken_by(  # (n_rows, n_relations)
            design.X, observed_terms, design.structure.effects, filled=False
        )

        for relation, breaks_relation in zip(null_space.relations, is_broken.T, strict=True):
            names = [name for name in null_space.variables_of(relation) if name in frame.columns]
            if not breaks_relation.any() or not names:
                continue
            warn(
                f"The fit cannot estimate {counted(breaks_relation.sum(), 'row')}: "
                f"{relation.cause}. Their values of {listing(names)} count as gaps."
            )
            masked = {name: frame[name].astype(object).mask(breaks_relation) for name in names}
            frame = frame.assign(**masked)
        return frame


def _has_levels_of_column(factor: Factor, name: str) -> bool:
    """Return whether a categorical's levels are the values of a column, as in ``g`` or ``C(g)``."""
    expression = factor.expression
    return (
        expression is None or expression.is_bare_variable or name in expression.declared_categorical
    )


def _without_index(values: Any) -> Any:
    """Strip a Series of its index, so that its rows are matched by position and not by label."""
    return values.array if isinstance(values, pd.Series) else values


def _read_target(y: Any, estimator: _Estimator) -> Any:
    """Return the response as a one-dimensional array."""
    if y is None:
        # scikit-learn's checks of an estimator look for these words.
        raise MamissError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    return column_or_1d(y, warn=True)


class ModelAverageRegressor(RegressorMixin, _Estimator):
    """A model average that predicts a number from columns with gaps and categories.

    Parameters
    ----------
    family : str or statsmodels family
        As in `ModelAverage.from_formula`.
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
        The number of columns of `X`.
    feature_names_in_ : array of str
        Their names, if `X` had any.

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
        self.family = family
        self.candidates = candidates
        self.missing = missing
        self.method = method
        self.terms = terms
        self.always = always
        self.random_state = random_state

    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weights: Any = None) -> Self:
        """Fit the average.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates, which may have NaN, text and categoricals.
        y : array_like
            The response.
        groups, sample_weights : array_like or str, optional
            As in `ModelAverage.from_formula`. These are a survey's weights, on any scale, and not
            scikit-learn's ``sample_weight``, which counts copies of a row.

        Returns
        -------
        self
        """
        y = _read_target(y, self)
        y = check_array(y, dtype=float, ensure_2d=False, input_name="y")
        frame = self._read_features(X, reset=True)
        return self._fit(frame, y, groups, sample_weights)

    def predict(self, X: Any) -> Floats:
        """Return the predicted mean of each row."""
        return self._predict_means(X)


class ModelAverageClassifier(ClassifierMixin, _Estimator):
    """A model average of logits, for two or more classes, from columns with gaps and categories.

    Parameters
    ----------
    candidates, missing, method, terms, always, random_state
        As in `ModelAverageRegressor`.

    Attributes
    ----------
    classes_ : array
        The distinct values of `y`, sorted.
    results_ : FlexibleResults or ModelAverageResults
        The whole fit, whose response is each row's position in `classes_`.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : array of str
        Their names, if `X` had any.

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
        """The family of the fit, which is multinomial for more than two classes."""
        n_classes = len(getattr(self, "classes_", ()))
        return "multinomial" if n_classes > 2 else "binomial"

    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weights: Any = None) -> Self:
        """Fit the average. The arguments are those of `ModelAverageRegressor.fit`."""
        y = _read_target(y, self)
        frame = self._read_features(X, reset=True)
        if pd.isna(y).any() or (y.dtype.kind == "f" and np.isinf(y).any()):
            raise MamissError("Input y contains NaN or infinity. Leave those rows out.")
        check_classification_targets(y)

        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise MamissError(
                "y has only one class, so there is nothing to predict. Add rows of another class."
            )
        return self._fit(frame, codes, groups, sample_weights)

    def predict_proba(self, X: Any) -> Floats:
        """Return each row's probability of each class, in the order of `classes_`."""
        probabilities = self._predict_means(X)
        if probabilities.ndim > 1:
            return probabilities
        # A binomial fit gives only the probability of the second class.
        return np.column_stack([1 - probabilities, probabilities])

    def predict(self, X: Any) -> Any:
        """Return the likeliest class of each row."""
        probabilities = self.predict_proba(X)
        if np.isnan(probabilities).any():
            raise MamissError(
                "Some rows have no prediction, for the reason that the warning gives, and a class "
                "cannot be NaN. Use predict_proba, or leave missing at 'auto'."
            )
        return self.classes_[probabilities.argmax(axis=1)]
