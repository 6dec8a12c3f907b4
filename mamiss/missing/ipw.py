"""Inverse probability weighting, of the rows or of the response."""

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
from .sample import FAR_FROM_ZERO, Fitted, Sample, Strategy, too_few_rows

_NEAR_ZERO = 0.01
# Below this share of the complete rows, the weights widen the spread by over a fifth.
_LEAST_EFFECTIVE = 2 / 3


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
    """Inverse probability weighting, by `known` (n,), or a model's columns `X` (n, q).

    If it `absorbs`, that model has the design's effects too.
    """

    options: IPW
    X: Floats
    names: tuple[str, ...]
    smoothable: Mask
    known: Floats | None
    absorbs: bool

    def take(self, rows: Ints) -> Self:
        known = None if self.known is None else self.known[rows]
        return replace(self, X=self.X[rows], known=known)

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        options, complete = self.options, design.complete
        n = len(complete)
        if not complete.any():
            raise too_few_rows(0, n, len(design.names))
        if self.known is not None:
            fitted = PropensityFit(self.known)
        elif self.absorbs and design.structure.effects is not None:
            fitted = fit_absorbed_propensity(
                self.X, complete, options.link, design.structure.effects
            )
        else:
            smooth = self.smoothable if options.smooth else None
            fitted = fit_propensity(self.X, complete, options.link, smooth, options.penalty)
        if options.clip is not None:
            fitted = replace(fitted, probabilities=np.maximum(fitted.probabilities, options.clip))
        weights = np.where(complete, 1 / fitted.probabilities, 0.0)
        everyone = np.arange(n)
        if options.apply_to == "rows":
            rows, outcome = np.flatnonzero(complete), design.outcome
        else:
            rows, outcome = everyone, Outcome(np.nan_to_num(design.y) * weights)
            weights = np.ones(n)
        return Sample(
            model,
            design,
            rows,
            outcome,
            weights,
            screened_rows=everyone,
            sample_size=n,
            propensity=fitted,
            notes=tuple(_positivity(fitted, complete, options.clip is not None)),
        )

    def warnings(self, fitted: Fitted) -> Iterable[str]:
        design = fitted.dataset.design
        y = design.y[design.answered]
        if (
            self.rescales_response
            and len(y) < len(design.y)
            and abs(y.mean()) > FAR_FROM_ZERO * y.std()
        ):
            yield (
                "IPW on the response depends on where zero lies, and the mean of "
                f"{fitted.dataset.response.factor.label!r} is {abs(y.mean()) / y.std():.1f} "
                "standard deviations from it. Centre the response, or use IPW(apply_to='rows')."
            )


def _positivity(fitted: PropensityFit, complete: Mask, clipped: bool) -> Iterator[str]:
    small, weights = fitted.probabilities < _NEAR_ZERO, 1 / fitted.probabilities[complete]
    effective = weights.sum() ** 2 / (weights @ weights)
    if fitted.separated:
        yield (
            "The propensity model separates: some kinds of row are never complete, so no "
            "weight can stand in for them. Simplify it with IPW(formula=...) or "
            "IPW(penalty=...), and bound the weights with IPW(clip=...)."
        )
    elif (small & complete).any() or small.mean() > 0.01:
        yield (
            f"The probability of being complete is below {_NEAR_ZERO} for "
            f"{counted(small.sum(), 'row')} (the largest weight is "
            f"{weights.max():,.1f}). Rows like these are either not "
            "represented or weigh enough to decide the result. Set a floor with "
            "IPW(clip=0.05), or use missing='impute'."
        )
    elif effective < _LEAST_EFFECTIVE * len(weights) and not clipped:
        yield (
            f"The weights are so uneven that {len(weights):,} complete rows have an effective "
            f"sample size of {effective:,.0f}. A few rows then decide the fit and its errors. "
            "If you trust the largest model, missing='impute' is more precise; otherwise limit "
            "the weights with IPW(clip=...)."
        )


def default_predictors(dataset: Dataset) -> Design:
    """The terms that are never missing, and the response if it is never missing."""
    design, formula = dataset.design, dataset.coding.formula
    constant = np.array([term == formula.constant for term in formula.terms])
    keep = ~(design.term_gaps | constant)[design.term_of]
    X, term_of = design.X[:, keep], design.term_of[keep]
    names = tuple(name for name, kept in zip(design.names, keep, strict=True) if kept)
    structure, response, strata = design.structure, dataset.response, dataset.model_labels
    more = {
        f"strata({strata.name})[{strata.levels[k]}]": dummy
        for k, dummy in structure.stratum_dummies().items()
        if strata is not None
    }
    if design.answered.all():
        found = dataset.model.gap_predictors(design.outcome, structure.model_rows)
        more |= {response.factor.label + suffix: column for suffix, column in found.items()}
    X = np.column_stack([X, *more.values()]) if more else X
    term_of = np.append(term_of, len(constant) + np.arange(len(more)))
    return replace(design, X=X, names=(*names, *more), term_of=term_of)


def bind_ipw(options: IPW, dataset: Dataset, predictors: Design | None) -> InverseProbability:
    """The strategy for these options and data.

    `predictors` are the columns of the options' own formula, if they have one.
    """
    design, on_rows = dataset.design, options.apply_to == "rows"
    if not on_rows and design.term_gaps.any():
        names = [design.names[j] for j in np.flatnonzero(design.term_gaps[design.term_of])]
        raise MamissError(
            f"IPW(apply_to='response') needs complete covariates, but {listing(names)} "
            "have gaps. Use IPW(apply_to='rows') or missing='impute'."
        )
    known = dataset.source.numbers(options.probabilities, "probabilities")
    if known is not None:
        known = known[dataset.used]
        wrong = (known <= 0) | (known > 1) | (np.isnan(known) & design.complete)
        rule = "Each of IPW's probabilities must lie in (0, 1]"
        refuse_rows(wrong, known, dataset.index[dataset.used], rule)
        predictors = replace(design, X=design.X[:, :0], names=(), term_of=design.term_of[:0])
    plain = not (options.formula or options.smooth or options.penalty)
    predictors = predictors or default_predictors(dataset)
    return InverseProbability(
        name="ipw" if on_rows else "ipw-response",
        label="IPW on rows" if on_rows else "IPW on response",
        reach="complete" if on_rows else "all",
        assumption=(
            "Weighting assumes that whether a row is complete depends only on the variables of the "
            "propensity model."
        ),
        sandwich=True,
        rescales_response=not on_rows,
        options=options,
        X=predictors.X,
        names=predictors.names,
        smoothable=np.bincount(predictors.term_of)[predictors.term_of] == 1,
        known=known,
        absorbs=bool(dataset.effects) and plain and known is None,
    )
