"""Intervals and tests that are corrected for the shrinkage of an average.

Let the average be b, and let the union model have the estimate u and the covariance V. The
interval is ``u +- q sqrt(V)`` and the test is that of u (after Hjort and Claeskens 2003). The
covariance of b is ``V + d d'``, with ``d = u - b``, so that b plus or minus two of its standard
errors is safe too. The weights enter neither.

With instruments, u is far from normal unless they are strong. The tests and intervals then come
from the union model's reduced form; see `weak`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...fitting.errors.covariance import Covariance
from ...pipeline import Estimate, Plan, union_of
from ...spec.protocols import HasInstruments
from ..identification.estimable import not_estimable
from ..weak import likelihood_ratio
from ..weak.moments import PooledReducedForm, UntestableInstrumentsError
from ..weak.sets import InvertedTests
from .doubts import Union
from .pooling import ConfidenceSets, Inference, Pooled, Unchecked
from .reliance import Reliance, reliances_of

# Where a coefficient runs off to infinity, its classical variance does too, but not its sandwich.
_DIVERGING = 1e4
# Below this p-value, the disagreement of the instruments begins to widen the intervals.
_DISAGREEING = 0.1
# With less of its information missing, an estimate forgets a chain's state between two data sets,
# which are then 27 sweeps apart.
_MOSTLY_IMPUTED = 0.9


class Calibrated(Inference):
    """Inference with calibrated errors. Raises `MamissError` if the union model has no estimate."""

    def __init__(self, plan: Plan, estimates: Sequence[Estimate], covariance: Covariance) -> None:
        unions = [_union(plan, estimate) for estimate in estimates]
        super().__init__(
            estimates, _calibrated_covariance(plan, unions[0], covariance), "calibrated"
        )
        self._model = plan.model
        self._settled = plan.strategy.settled
        self.union = Union(plan, unions, self.covariance)
        self.reduced_form: PooledReducedForm | None = None
        if isinstance(plan.model, HasInstruments) and _has_instrumented_column(unions[0]):
            self.reduced_form = PooledReducedForm(plan.model, unions, self.covariance)

    @property
    def has_errors(self) -> bool:
        return True

    @property
    def student(self) -> bool:
        return self.multiple or bool(np.isfinite(self.coefficients.df).any())

    @property
    def covered(self) -> Ints:
        return self.union.columns

    @cached_property
    def design_df(self) -> float:
        return self.union.design_df

    @cached_property
    def _df(self) -> float:
        """The residual degrees of freedom of an estimated spread, or one less than the clusters."""
        fits, groups = self.union.estimates[0].fits, self.covariance.groups
        if self.covariance.survey is not None:
            return self.design_df
        if not (self._model.capabilities.t_tests or self.covariance.grouped):
            return np.inf
        return float(fits.nobs[0] - fits.rank[0] if groups is None else self.union.clusters - 1)

    @property
    def unit_df(self) -> float:
        has_units = self.covariance.survey is not None or self.covariance.groups is not None
        return self._df if has_units else np.inf

    @cached_property
    def _reliances(self) -> list[Reliance]:
        return reliances_of(self.union.estimates[0], self.covariance)

    def diverges(self, rows: Floats) -> Mask:
        """Return (q,) which contrasts have no finite estimate, although a sandwich is finite."""
        diverging = np.zeros(len(rows), dtype=bool)
        if self.covariance.kind == "nonrobust":
            return diverging
        for estimate in self.union.estimates:
            if estimate.fits.unbounded.any():
                classical, robust = (
                    Unchecked([estimate], covariance, "revised").contrasts(rows).se
                    for covariance in (Covariance(), self.covariance)
                )
                diverging |= classical**2 > _DIVERGING * np.nan_to_num(robust) ** 2
        return diverging

    def confounded(self, rows: Floats) -> Mask:
        """Return (q,) which contrasts the union model cannot tell from others, on its rows."""
        confounded = np.zeros(len(rows), dtype=bool)
        for estimate, union in zip(self.estimates, self.union.estimates, strict=True):
            # A column that the average leaves out for the same reason is a reference for both.
            shared = estimate.aliased() & self.excluded
            confounded |= not_estimable(union, union.aliased() & ~shared, rows)
        return confounded

    def unsettled(self, rows: Floats) -> Mask:
        """Return (q,) which contrasts owe nearly all their variance to chains that still drift."""
        if self._settled:
            return np.zeros(len(rows), dtype=bool)
        return self.union.contrasts(rows).missing_information > _MOSTLY_IMPUTED

    def unsupported(self, rows: Floats) -> Mask:
        """Return (q,) which contrasts have no valid interval."""
        undetermined = self.diverges(rows) | self.confounded(rows)
        return undetermined | self.rests_on_one(rows) | self.unsettled(rows)

    def _degrees_of_freedom(self, rows: Floats, union: Pooled) -> Floats:
        first, df = self.union.estimates[0], union.df
        by_row = self.covariance.groups is None
        if not (by_row and self.multiple):  # Rubin's rules have counted the rows already
            df = np.minimum(df, self._df)
        if self.covariance.jackknife and self.covariance.survey is None:
            df = np.minimum(df, self._reliances[0].degrees_of_freedom(rows))
        contrasts = first.fits.problem.basis.contrasts(rows[:, first.columns])[0]
        return np.minimum(df, self._model.contrast_df(first.fits, contrasts))

    def corrected(self, value: Floats, union: Pooled, rows: Floats) -> Pooled:
        """Return the average's `value` (q,) with the interval and test of the `union` model's.

        `rows` (q, p) are the gradients of these quantities in the coefficients.
        """
        se = np.where(self.unsupported(rows), np.nan, union.se)
        sets = [] if self.reduced_form is None else [self._inverted(rows, union)]
        union = replace(union, se=se, df=self._degrees_of_freedom(rows, union), sets=sets)
        return replace(union, value=value, se=np.hypot(se, union.value - value), union=union)

    def _inverted(self, rows: Floats, union: Pooled) -> tuple[Ints, ConfidenceSets]:
        """Return the tests of these quantities that hold at any strength of the instruments."""
        assert self.reduced_form is not None
        rows = np.nan_to_num(rows)
        added = np.zeros(len(rows))
        if self.multiple:  # a margin also varies with the imputed rows that it is averaged over
            added = np.fmax(union.se**2 - self.union.contrasts(rows).se ** 2, 0.0)
        tests = InvertedTests(
            form=self.reduced_form,
            contrasts=rows,
            estimates=rows @ self.union.params,
            scales=union.se,
            added=added,
            wald_share=self.wald_share,
            complete_df=self.union.complete_df,
            df=self.most_df(rows, union),
        )
        return np.arange(len(rows)), tests

    @cached_property
    def overidentification(self) -> tuple[float, int, float]:
        """The test that the instruments agree: its statistic, degrees of freedom and p-value."""
        assert self.reduced_form is not None
        return likelihood_ratio.overidentification(
            self.reduced_form, self.union.complete_df, self._df
        )

    @property
    def wald_share(self) -> float:
        """The share of its Wald interval that an interval must hold, as the instruments disagree.

        The likelihood ratio takes the effect to be the same for all. If it differs between those
        whom the instruments move, only the Wald interval is aimed at the two-stage mean of it.
        """
        return float(np.fmax(1 - self.overidentification[2] / _DISAGREEING, 0.0))

    def most_df(self, rows: Floats, union: Pooled) -> Floats:
        """Return (q,) the degrees of freedom of these contrasts, were no information missing."""
        return self._degrees_of_freedom(rows, replace(union, df=np.full(len(rows), np.inf)))

    @cached_property
    def coefficients(self) -> Pooled:
        return self.corrected(self.params, self.union.coefficients, np.eye(len(self.params)))

    def contrasts(self, rows: Floats) -> Pooled:
        return self.corrected(rows @ self.params, self.union.contrasts(rows), rows)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        moves = np.einsum("mqp,mp->mq", gradients, self.union.each_params - self.each_params)
        union = self.union.functions(values + moves, gradients)
        return self.corrected(values.mean(axis=0), union, gradients.mean(axis=0))

    @cached_property
    def conditional_se(self) -> Floats:
        union = self.coefficients.tested
        return np.hypot(union.se, union.value - self.conditional_params)

    def matrix(self, rows: Floats) -> Floats:
        shrinkage = rows @ (self.union.params - self.params)
        matrix = self.union.matrix(rows) + np.outer(shrinkage, shrinkage)
        unsupported = self.unsupported(rows)
        return np.where(unsupported | unsupported[:, None], np.nan, matrix)


class Withheld(Inference):
    """An average without errors, because its union model has no estimate for this `cause`."""

    def __init__(self, estimates: Sequence[Estimate], covariance: Covariance, cause: str) -> None:
        super().__init__(estimates, covariance, "calibrated")
        self.cause = cause

    @property
    def has_errors(self) -> bool:
        return False

    @property
    def why_no_errors(self) -> str:
        return (
            f"Valid intervals need the model with every term, but {self.cause} So there are no "
            "standard errors, p-values or intervals. For them, use fewer terms, chosen without "
            "looking at these estimates. bootstrap() shows how stable the estimates are, and "
            "fit(se='buckland') gives errors that ignore their bias."
        )

    def _without_errors(self, values: Floats) -> Pooled:
        return self._pooled(values, np.full(values.shape, np.nan))

    @cached_property
    def coefficients(self) -> Pooled:
        return self._without_errors(self.each_params)

    def contrasts(self, rows: Floats) -> Pooled:
        return self._without_errors(self.each_params @ rows.T)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        return self._without_errors(values)

    @cached_property
    def conditional_se(self) -> Floats:
        return np.full(len(self.params), np.nan)

    def matrix(self, rows: Floats) -> Floats:
        return np.full((len(rows), len(rows)), np.nan)


class UntestableInstruments(Withheld):
    """An average without errors, because its reduced form has none for this `cause`."""

    @property
    def why_no_errors(self) -> str:
        return (
            "There are no standard errors, p-values or intervals, since the strength of the "
            f"instruments cannot be judged: {self.cause} fit(se='buckland') gives errors that "
            "take them to be strong."
        )


def _has_instrumented_column(union: Estimate) -> bool:
    """Return False if they were all removed, as when absorbed, which leaves least squares."""
    instruments = union.fits.problem.instruments
    return instruments is not None and bool(instruments.instrumented[union.fits.kept[0]].any())


def _calibrated_covariance(plan: Plan, union: Estimate, asked: Covariance) -> Covariance:
    """Return the covariance of calibrated errors: robust, unless the user chose otherwise."""
    structure = union.sample.design.structure
    weighted = plan.strategy.sandwich or structure.sample_weights is not None
    # Groups, and rows with large weights, have leverages that a plain sandwich ignores.
    if asked.grouped or asked.survey is not None:
        return replace(asked, units=None, jackknife=True)
    if asked.kind in ("cluster", "HAC"):
        return asked
    covariance = asked
    if asked.default:
        covariance = plan.model.robust_covariance(union.fits, structure.groups)
    elif weighted:
        covariance = plan.model.robust_covariance(union.fits, None)
    if covariance.kind == "nonrobust":
        factor = plan.model.small_sample_factor(union.fits)
        return replace(covariance, factor=factor, restricted=bool(plan.model.random_terms))
    return covariance


def _union(plan: Plan, estimate: Estimate) -> Estimate:
    """Return the model with every term. An error's text continues "needs that model, but"."""
    design, space = estimate.sample.design, plan.space
    columns = len(space.columns(space.allowed))
    whole: Mask = design.observed[:, space.allowed].all(axis=1)
    rows = int(whole[design.pattern[estimate.sample.rows]].sum())
    cells = plan.model.counts_cells(estimate.fits.problem.y, estimate.fits.problem.var_weights)
    if columns > rows or (columns == rows and not cells):
        kind = "complete row" if rows < len(design.y) else "row"
        raise MamissError(f"that is saturated, with {columns:,} columns for {counted(rows, kind)}.")
    try:
        union = union_of(plan, estimate.sample)
    except MamissError as error:
        cause = ". ".join(part for part in str(error).split(". ") if not part.startswith("Use "))
        raise MamissError(f"that cannot be fitted. {cause.rstrip('.')}.") from error
    return union


def require_union(inference: Inference) -> None:
    """Refuse calibrated inference whose union model cannot estimate every coefficient."""
    if isinstance(inference, UntestableInstruments):
        raise MamissError(inference.why_no_errors)
    if isinstance(inference, Calibrated):
        names = np.array(inference.estimates[0].sample.layout.names)
        confounded = names[inference.confounded(np.eye(len(names)))]
        if not len(confounded):
            return
        cause = (
            f"it cannot estimate {listing(confounded)}, which is constant or collinear on its rows."
        )
    else:
        assert isinstance(inference, Withheld)
        cause = inference.cause
    raise MamissError(
        f"se='calibrated' needs the model with every term of the formula, but {cause} Remove the "
        "terms at fault, or leave se out to get the estimates and whatever intervals are valid."
    )


def calibration_of(plan: Plan, inference: Inference) -> Calibrated | Withheld:
    """Return the calibrated form of any inference, or else one that says why there is none."""
    if not isinstance(inference, Calibrated | Withheld):
        inference = inference_of(plan, inference.estimates, inference.covariance, "calibrated")
        try:
            inference.coefficients  # noqa: B018, since a covariance may be refused too
        except MamissError as error:
            cause = f"its errors cannot be found. {error}"
            return Withheld(inference.estimates, inference.covariance, cause)
    assert isinstance(inference, Calibrated | Withheld)
    return inference


def inference_of(
    plan: Plan, estimates: Sequence[Estimate], covariance: Covariance, se: str
) -> Inference:
    """Return the inference that `se` names. Calibrated errors may have to be withheld."""
    if se not in ("auto", "calibrated"):
        return Inference(estimates, covariance, se)
    try:
        return Calibrated(plan, estimates, covariance)
    except UntestableInstrumentsError as error:
        return UntestableInstruments(estimates, covariance, str(error))
    except MamissError as error:
        return Withheld(estimates, covariance, str(error))
