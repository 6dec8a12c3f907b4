"""Inverse probability weighting (IPW), of the rows or of the response.

A row's *propensity* is its probability p of being complete, which means that it has the response
and every term. Either the complete rows are fitted with the weights 1 / p, or all the rows are
fitted with y / p as their response, and zero where y is missing.

`IPW` holds the user's options. `bind_ipw` joins them to a data set, which gives the strategy that
the pipeline runs before it fits the candidate models.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..checks import check_choice, check_flag, check_fraction, counted, listing
from ..design.dataset import Dataset
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.rows import Outcome
from ..fitting.shrinkage.sparse import PENALTIES
from ..intake.rows import refuse_rows
from ..spec.model import ModelSpec
from .propensity import LINKS, PropensityFit, fit_absorbed_propensity, fit_propensity
from .sample import FAR_FROM_ZERO, FittedSamples, Sample, Strategy, too_few_rows

# A propensity under this round figure means a weight over 100. There is a warning if any complete
# row has one, or if over the share below of all the rows do.
_SMALL_PROBABILITY = 0.01
_MAX_SHARE_OF_SMALL = 0.01
# If the effective sample size is under this share of the complete rows, the weights widen the
# spread of a mean by over a fifth, since sqrt(3 / 2) is 1.22.
_MIN_EFFECTIVE_SHARE = 2 / 3


@dataclass(frozen=True)
class IPW:
    """Weight by the inverse of the probability that a row is complete.

    It assumes that completeness depends only on the propensity model's variables.
    Standard errors are sandwiches that treat the probabilities as known.

    Parameters
    ----------
    formula : str, optional
        The right-hand side of the propensity model, which may use any columns
        without gaps. By default it has the terms that are never missing, and the
        response if that is never missing. It always has an intercept. The default
        also has any absorbed effects, unless it is `smooth` or has a `penalty`.
    link : {"logit", "probit"}
    smooth : bool
        Fit an additive spline in each numeric term with at least ten distinct
        values, with smoothness chosen by UBRE.
    penalty : {"lasso", "adaptive", "scad", "mcp"}, optional
        Select the propensity model's columns, tuned by the high-dimensional BIC.
    probabilities : array_like or str, optional
        Known probabilities in (0, 1], or their column, instead of a model.
    apply_to : {"rows", "response"}
        ``"rows"`` weights the complete rows. ``"response"`` regresses y / p, with
        zero where y is missing, on all rows; the covariates must be complete.
    clip : float, optional
        A floor on the probabilities, which trades variance for bias.

    References
    ----------
    Schomaker, Wan and Heumann (2010); Wei, Wang and Liu (2021); Xie, Yan and
    Tang (2021).

    Examples
    --------
    >>> from mamiss import IPW, ModelAverage, datasets
    >>> data = datasets.wei2021(n=200, rng=0).data
    >>> missing = IPW("x2", link="probit", clip=0.05)
    >>> res = ModelAverage.from_formula("y ~ .", data, missing=missing).fit()
    >>> list(res.propensity.params.index)
    ['Intercept', 'x2']
    """

    formula: str | None = None
    _: KW_ONLY
    link: str = "logit"
    smooth: bool = False
    penalty: str | None = None
    probabilities: Any = None
    apply_to: str = "rows"
    clip: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str | None):
            raise MamissError(
                "The formula of IPW must be a string such as 'age + sex'. Known "
                "probabilities go in IPW(probabilities=...)."
            )

        check_choice("IPW link", self.link, LINKS)
        check_choice("IPW penalty", self.penalty, [None, *PENALTIES])
        check_choice("IPW apply_to", self.apply_to, ("rows", "response"))
        check_flag("IPW(smooth=...)", self.smooth)
        if self.clip is not None:
            check_fraction("IPW(clip=...)", self.clip)

        if self.smooth and self.penalty:
            raise MamissError("IPW takes smooth=True or a penalty, not both. Remove one.")
        if self.probabilities is not None and (self.formula or self.smooth or self.penalty):
            raise MamissError(
                "IPW(probabilities=...) needs no propensity model. Remove formula, smooth "
                "and penalty, or remove probabilities."
            )


@dataclass(frozen=True, kw_only=True)
class InverseProbability(Strategy):
    """Inverse probability weighting, bound to the rows of one data set.

    Attributes
    ----------
    options : IPW
    X : ndarray of shape (n_rows, n_predictors)
        The columns of the propensity model, without a constant.
    names : tuple of str
        The names of those columns.
    is_smoothable : ndarray of bool, shape (n_predictors,)
        The columns that are terms by themselves, and so may get a spline.
    known_probabilities : ndarray of shape (n_rows,) or None
        The user's own probabilities, which take the place of a model.
    absorbs : bool
        Whether the propensity model also has the design's absorbed effects.
    """

    options: IPW
    X: Floats
    names: tuple[str, ...]
    is_smoothable: Mask
    known_probabilities: Floats | None
    absorbs: bool

    def take(self, rows: Ints) -> Self:
        """Return the same strategy for a resample of the rows."""
        known_probabilities = (
            None if self.known_probabilities is None else self.known_probabilities[rows]
        )
        return replace(self, X=self.X[rows], known_probabilities=known_probabilities)

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        """Estimate the propensities, and return the rows or the response weighted by them."""
        is_complete = design.complete
        n_rows = len(is_complete)
        if not is_complete.any():
            raise too_few_rows(0, n_rows, len(design.names))

        propensity = self._fit_propensity(design)
        floor = self.options.clip
        if floor is not None:
            clipped = np.maximum(propensity.probabilities, floor)
            propensity = replace(propensity, probabilities=clipped)
        inverse_probabilities = np.where(is_complete, 1 / propensity.probabilities, 0.0)

        all_rows = np.arange(n_rows)
        if self.options.apply_to == "rows":
            rows = np.flatnonzero(is_complete)
            outcome = design.outcome
            row_weights = inverse_probabilities
        else:
            rows = all_rows
            outcome = Outcome(np.nan_to_num(design.y) * inverse_probabilities)
            row_weights = np.ones(n_rows)

        notes = _positivity_warnings(propensity, is_complete, is_clipped=floor is not None)
        # The weights sum to about `n_rows`, which is therefore the n of an information criterion.
        return Sample(
            model=model,
            design=design,
            rows=rows,
            outcome=outcome,
            row_weights=row_weights,
            screened_rows=all_rows,
            sample_size=n_rows,
            propensity=propensity,
            notes=tuple(notes),
        )

    def _fit_propensity(self, design: Design) -> PropensityFit:
        """Return the user's own probabilities, or else those of the model that was asked for."""
        if self.known_probabilities is not None:
            return PropensityFit(self.known_probabilities)

        options = self.options
        effects = design.structure.effects
        if self.absorbs and effects is not None:
            return fit_absorbed_propensity(
                self.X, design.complete, link=options.link, levels=effects
            )
        smooth = self.is_smoothable if options.smooth else None
        return fit_propensity(
            self.X, design.complete, link=options.link, smooth=smooth, penalty=options.penalty
        )

    def warnings(self, fitted: FittedSamples) -> Iterable[str]:
        """Warn if missing responses are replaced by zeros that are far from the observed ones."""
        design = fitted.dataset.design
        if not self.rescales_response or design.has_response.all():
            return
        y = design.y[design.has_response]
        if abs(y.mean()) > FAR_FROM_ZERO * y.std():
            yield (
                "IPW on the response depends on where zero lies, and the mean of "
                f"{fitted.dataset.response.factor.label!r} is {abs(y.mean()) / y.std():.1f} "
                "standard deviations from it. Centre the response, or use IPW(apply_to='rows')."
            )


def _positivity_warnings(
    propensity: PropensityFit, is_complete: Mask, is_clipped: bool
) -> Iterator[str]:
    """Yield the gravest warning, if any, that some rows are too unlikely to be complete."""
    is_small = propensity.probabilities < _SMALL_PROBABILITY
    row_weights = 1 / propensity.probabilities[is_complete]
    n_complete = len(row_weights)
    effective_size = row_weights.sum() ** 2 / (row_weights @ row_weights)

    if propensity.separated:
        yield (
            "The propensity model separates: some kinds of row are never complete, so no "
            "weight can stand in for them. Simplify it with IPW(formula=...) or "
            "IPW(penalty=...), and bound the weights with IPW(clip=...)."
        )
    elif (is_small & is_complete).any() or is_small.mean() > _MAX_SHARE_OF_SMALL:
        yield (
            f"The probability of being complete is below {_SMALL_PROBABILITY} for "
            f"{counted(is_small.sum(), 'row')} (the largest weight is "
            f"{row_weights.max():,.1f}). Rows like these are either not "
            "represented or weigh enough to decide the result. Set a floor with "
            "IPW(clip=0.05), or use missing='impute'."
        )
    elif effective_size < _MIN_EFFECTIVE_SHARE * n_complete and not is_clipped:
        yield (
            f"The weights are so uneven that {n_complete:,} complete rows have an effective "
            f"sample size of {effective_size:,.0f}. A few rows then decide the fit and its errors. "
            "If you trust the largest model, missing='impute' is more precise; otherwise limit "
            "the weights with IPW(clip=...)."
        )


def default_predictors(dataset: Dataset) -> Design:
    """Return a design with the columns of the default propensity model, without a constant.

    They are the terms that are never missing, dummies for a Cox model's strata unless there are
    many, and the response if it is never missing.
    """
    design = dataset.design
    formula = dataset.coding.formula
    is_constant_term = np.array([term == formula.constant for term in formula.terms])
    is_predictor_term = ~(design.term_gaps | is_constant_term)
    is_predictor = is_predictor_term[design.term_of]

    X = design.X[:, is_predictor]
    names = [design.names[j] for j in np.flatnonzero(is_predictor)]
    extra_columns = _strata_and_response_columns(dataset)
    if extra_columns:
        X = np.column_stack([X, *extra_columns.values()])

    # Each extra column counts as a term of its own.
    extra_terms = len(formula.terms) + np.arange(len(extra_columns))
    term_of = np.append(design.term_of[is_predictor], extra_terms)
    return replace(design, X=X, names=(*names, *extra_columns), term_of=term_of)


def _strata_and_response_columns(dataset: Dataset) -> dict[str, Floats]:
    """Return, by name, the default predictors of completeness that are not terms of the model."""
    design = dataset.design
    columns = {}

    strata = dataset.model_labels
    if strata is not None:
        for code, dummy in design.structure.stratum_dummies().items():
            columns[f"strata({strata.name})[{strata.levels[code]}]"] = dummy

    if design.has_response.all():
        response_columns = dataset.model.gap_predictors(design.outcome, design.structure.model_rows)
        for suffix, column in response_columns.items():
            columns[dataset.response.factor.label + suffix] = column
    return columns


def bind_ipw(options: IPW, dataset: Dataset, predictors: Design | None) -> InverseProbability:
    """Return the strategy for these options and data.

    `predictors` holds the columns of the options' own formula, if they have one.
    """
    design = dataset.design
    applies_to_rows = options.apply_to == "rows"
    if not applies_to_rows:
        _check_complete_covariates(design)

    known_probabilities = _read_probabilities(options, dataset)
    if known_probabilities is not None:
        # No model is fitted, so it needs no columns.
        predictors = replace(design, X=design.X[:, :0], names=(), term_of=design.term_of[:0])
    elif predictors is None:
        predictors = default_predictors(dataset)

    has_model_options = bool(options.formula or options.smooth or options.penalty)
    uses_default_model = known_probabilities is None and not has_model_options
    n_columns_of_term = np.bincount(predictors.term_of)
    return InverseProbability(
        name="ipw" if applies_to_rows else "ipw-response",
        label="IPW on rows" if applies_to_rows else "IPW on response",
        reach="complete" if applies_to_rows else "all",
        assumption=(
            "Weighting assumes that whether a row is complete depends only on the variables of the "
            "propensity model."
        ),
        needs_sandwich=True,
        rescales_response=not applies_to_rows,
        options=options,
        X=predictors.X,
        names=predictors.names,
        is_smoothable=n_columns_of_term[predictors.term_of] == 1,
        known_probabilities=known_probabilities,
        absorbs=bool(dataset.effects) and uses_default_model,
    )


def _check_complete_covariates(design: Design) -> None:
    """Refuse covariates with gaps, since IPW on the response fits every row."""
    if not design.term_gaps.any():
        return
    names = [design.names[j] for j in np.flatnonzero(design.term_gaps[design.term_of])]
    verb = "has" if len(names) == 1 else "have"
    raise MamissError(
        f"IPW(apply_to='response') needs complete covariates, but {listing(names)} "
        f"{verb} gaps. Use IPW(apply_to='rows') or missing='impute'."
    )


def _read_probabilities(options: IPW, dataset: Dataset) -> Floats | None:
    """Return the user's own probabilities for the rows in use, or None if there are none."""
    probabilities = dataset.source.option_numbers(options.probabilities, "probabilities")
    if probabilities is None:
        return None
    probabilities = probabilities[dataset.used_rows]

    is_out_of_range = (probabilities <= 0) | (probabilities > 1)
    # An incomplete row gets no weight, and so needs no probability.
    is_needed_but_missing = np.isnan(probabilities) & dataset.design.complete
    is_invalid = is_out_of_range | is_needed_but_missing
    rule = "Each of IPW's probabilities must lie in (0, 1]"
    refuse_rows(is_invalid, probabilities, dataset.index[dataset.used_rows], rule)
    return probabilities
