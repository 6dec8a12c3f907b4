"""Calibrated intervals and tests, the default, which are corrected for an average's shrinkage.

The *union model* has every term of any candidate. Let the average be b, and let the union model
have the estimate u and the covariance V. The interval is ``u +- q sqrt(V)``, for a quantile q, and
the test is that of u (after Hjort and Claeskens 2003). Neither depends on the weights. The
covariance of b is ``V + d d'``, with ``d = u - b``. If u is normal, b plus or minus 1.96 of its
standard errors then covers the truth with a probability over 0.9, whatever the weights.

With instruments, u is far from normal unless they are strong. The tests and intervals then come
from the union model's reduced form; see the package `weak`.

`inference_of` is the way in. It returns a `Calibrated`, or a `Withheld` if the union model cannot
be fitted. Contrasts are the rows of an array of shape (n_contrasts, n_params).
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
from ...pipeline import Estimate, Plan, fit_union_beside
from ...spec.protocols import HasInstruments
from ..identification.estimable import unestimable_contrasts
from ..weak import likelihood_ratio
from ..weak.moments import PooledReducedForm, UntestableInstrumentsError
from ..weak.sets import InvertedTests
from .doubts import Union
from .pooling import ConfidenceSets, Inference, Pooled, Unchecked, rubin
from .reliance import Reliance, reliances_of

# Where a coefficient runs off to infinity, its classical variance does too, but not its sandwich.
# This ratio of the two is a round figure, far above what unequal variances alone would give.
_DIVERGING_VARIANCE_RATIO = 1e4
# Below this p-value, a conventional level, the disagreement of the instruments begins to widen the
# intervals.
_DISAGREEMENT_PVALUE = 0.1
# If the imputer's chains have not settled, an estimate with more of its information missing
# gets no interval. One with less forgets the chain's state in the 27 sweeps between two data sets.
_MAX_MISSING_INFORMATION = 0.9


class Calibrated(Inference):
    """An average whose tests and intervals are those of its union model.

    The constructor raises a `MamissError` if the union model has no estimate.

    Attributes
    ----------
    union : Union
        The union model, pooled over the same data sets as the average.
    reduced_form : PooledReducedForm or None
        The union model's reduced form, if it has an instrumented column.
    """

    def __init__(self, plan: Plan, estimates: Sequence[Estimate], covariance: Covariance) -> None:
        unions = [_fit_union(plan, estimate) for estimate in estimates]
        covariance = _choose_covariance(plan, unions[0], requested=covariance)
        super().__init__(estimates, covariance, se="calibrated")

        self._model = plan.model
        self._imputer_has_settled = plan.strategy.settled
        self.union = Union(plan, unions, covariance)
        self.reduced_form: PooledReducedForm | None = None
        if isinstance(plan.model, HasInstruments) and _has_instrumented_column(unions[0]):
            self.reduced_form = PooledReducedForm(plan.model, unions, covariance)

    @property
    def has_errors(self) -> bool:
        return True

    @property
    def uses_t(self) -> bool:
        return self.has_several_samples or bool(np.isfinite(self.coefficients.df).any())

    @property
    def covered_columns(self) -> Ints:
        return self.union.columns

    # Estimates with their errors.

    def corrected(self, value: Floats, union: Pooled, gradients: Floats) -> Pooled:
        """Return estimates of the average, with the tests and intervals of the union model.

        Parameters
        ----------
        value : ndarray of shape (n_quantities,)
            The average's estimates.
        union : Pooled
            The union model's estimates of the same quantities.
        gradients : ndarray of shape (n_quantities, n_params)
            The gradients of the quantities in the coefficients.
        """
        union_se = np.where(self.unsupported(gradients), np.nan, union.se)
        sets: list[tuple[Ints, ConfidenceSets]] = []
        if self.reduced_form is not None:
            positions = np.arange(len(gradients))
            sets.append((positions, self._weak_instrument_tests(gradients, union)))
        df = self._limit_df(gradients, union.df)
        union = replace(union, se=union_se, df=df, sets=sets)

        shrinkage = union.value - value
        return replace(union, value=value, se=np.hypot(union_se, shrinkage), union=union)

    @cached_property
    def coefficients(self) -> Pooled:
        return self.corrected(self.params, self.union.coefficients, np.eye(len(self.params)))

    def contrasts(self, contrasts: Floats) -> Pooled:
        return self.corrected(contrasts @ self.params, self.union.contrasts(contrasts), contrasts)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        # The functions' values in the union model are found to first order, from their gradients.
        shrinkage = self.union.params_by_sample - self.params_by_sample
        union_values = values + np.einsum("mqp,mp->mq", gradients, shrinkage)
        union = self.union.functions(union_values, gradients)
        return self.corrected(values.mean(axis=0), union, gradients.mean(axis=0))

    @cached_property
    def conditional_se(self) -> Floats:
        """The union model's errors, widened by its distance from the conditional averages."""
        union = self.coefficients.tested
        return np.hypot(union.se, union.value - self.conditional_params)

    def covariance_matrix(self, contrasts: Floats) -> Floats:
        """Return the covariance ``V + d d'`` of the contrasts, with NaN for unsupported ones."""
        shrinkage = contrasts @ (self.union.params - self.params)
        covariance = self.union.covariance_matrix(contrasts) + np.outer(shrinkage, shrinkage)
        is_unsupported = self.unsupported(contrasts)
        return np.where(is_unsupported | is_unsupported[:, None], np.nan, covariance)

    def of_submodels(
        self, values: Floats, variances: Floats, contrasts: Floats, n_omitted: Ints
    ) -> Pooled:
        """Pool one estimate of each of some smaller models, as if each were the union model.

        Parameters
        ----------
        values, variances : ndarray of shape (n_samples, n_models)
            The estimates and their variances in each sample.
        contrasts : ndarray of shape (n_models, n_params)
            The contrasts of the union model that rest on the same rows as those estimates.
        n_omitted : ndarray of shape (n_models,)
            How many of the union model's columns each model lacks.
        """
        complete_df = self.union.complete_df + (0 if self.covariance.grouped else n_omitted)
        variances = np.where(self.rests_on_one(contrasts), np.nan, variances)
        pooled = rubin(values, variances, complete_df)
        return replace(pooled, df=self._limit_df(contrasts, pooled.df, n_omitted))

    # Contrasts that have no valid interval.

    @cached_property
    def _reliances(self) -> list[Reliance]:
        return reliances_of(self.union.estimates[0], self.covariance)

    def unsupported(self, contrasts: Floats) -> Mask:
        """Return a mask of the contrasts that have no valid interval, for any of four reasons."""
        return (
            self._diverges(contrasts)
            | self.confounded(contrasts)
            | self.rests_on_one(contrasts)
            | self._is_unsettled(contrasts)
        )

    def _diverges(self, contrasts: Floats) -> Mask:
        """Return a mask of the contrasts that separation makes infinite, unseen by the sandwich."""
        is_diverging = np.zeros(len(contrasts), dtype=bool)
        if self.covariance.kind == "nonrobust":
            return is_diverging

        for union in self.union.estimates:
            if not union.fits.unbounded.any():
                continue
            classical_se = Unchecked([union], Covariance(), se="revised").contrasts(contrasts).se
            robust_se = Unchecked([union], self.covariance, se="revised").contrasts(contrasts).se
            robust_variances = np.nan_to_num(robust_se) ** 2
            is_diverging |= classical_se**2 > _DIVERGING_VARIANCE_RATIO * robust_variances
        return is_diverging

    def confounded(self, contrasts: Floats) -> Mask:
        """Return a mask of the contrasts that collinear columns in the union model leave open."""
        is_confounded = np.zeros(len(contrasts), dtype=bool)
        for average, union in zip(self.estimates, self.union.estimates, strict=True):
            # A column that the average too leaves out as collinear is a reference level for both.
            is_reference = average.aliased() & self.excluded
            is_confounded |= unestimable_contrasts(
                union, union.aliased() & ~is_reference, contrasts
            )
        return is_confounded

    def _is_unsettled(self, contrasts: Floats) -> Mask:
        """Return a mask of the contrasts that rest almost wholly on imputations that drift."""
        if self._imputer_has_settled:
            return np.zeros(len(contrasts), dtype=bool)
        return self.union.contrasts(contrasts).missing_information > _MAX_MISSING_INFORMATION

    # Degrees of freedom.

    @cached_property
    def design_df(self) -> float:
        return self.union.design_df

    @property
    def unit_df(self) -> float:
        if self.covariance.survey is None and self.covariance.groups is None:
            return np.inf
        return self._residual_df

    @cached_property
    def _residual_df(self) -> float:
        """The degrees of freedom of the union model's variances, or infinity for normal tests."""
        if self.covariance.survey is not None:
            return self.design_df
        if not (self._model.capabilities.t_tests or self.covariance.grouped):
            return np.inf
        if self.covariance.groups is not None:
            return float(self.union.n_clusters - 1)
        fits = self.union.estimates[0].fits
        return float(fits.nobs[0] - fits.rank[0])

    def _limit_df(self, contrasts: Floats, df: Floats, n_omitted: Ints | int = 0) -> Floats:
        """Lower each contrast's pooled `df` to what the rows, the sandwich and the model allow.

        A model that lacks `n_omitted` of the union model's columns has as many more residuals.
        """
        # Over imputations of independent rows, Rubin's rules have counted the rows already.
        if self.covariance.groups is not None:
            df = np.minimum(df, self._residual_df)
        elif not self.has_several_samples:
            df = np.minimum(df, self._residual_df + n_omitted)

        # The variance of a contrast may come mostly from a few rows or clusters.
        if self.covariance.jackknife and self.covariance.survey is None:
            df = np.minimum(df, self._reliances[0].degrees_of_freedom(contrasts))

        # A mixed model has degrees of freedom of its own for each contrast.
        union = self.union.estimates[0]
        working_contrasts = union.fits.problem.basis.contrasts(contrasts[:, union.columns])[0]
        return np.minimum(df, self._model.contrast_df(union.fits, working_contrasts))

    def df_without_imputation(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom that each contrast would have if nothing were missing."""
        return self._limit_df(contrasts, np.full(len(contrasts), np.inf))

    # Instruments. These members need a `reduced_form`.

    def _weak_instrument_tests(self, gradients: Floats, union: Pooled) -> ConfidenceSets:
        """Return tests of the quantities in `union` that hold however weak the instruments are."""
        assert self.reduced_form is not None
        contrasts = np.nan_to_num(gradients)

        extra_variances: Floats = np.zeros(len(contrasts))
        if self.has_several_samples:
            # A marginal effect also varies with the imputed rows that it is averaged over.
            contrast_se = self.union.contrasts(contrasts).se
            extra_variances = np.fmax(union.se**2 - contrast_se**2, 0.0)

        return InvertedTests(
            reduced_form=self.reduced_form,
            contrasts=contrasts,
            estimates=contrasts @ self.union.params,
            se=union.se,
            extra_variances=extra_variances,
            wald_share=self.wald_share,
            complete_df=self.union.complete_df,
            max_df=self.df_without_imputation(contrasts),
        )

    @cached_property
    def overidentification(self) -> tuple[float, int, float]:
        """The statistic, degrees of freedom and p-value of the test that the instruments agree."""
        assert self.reduced_form is not None
        return likelihood_ratio.overidentification(
            self.reduced_form, complete_df=self.union.complete_df, max_df=self._residual_df
        )

    @property
    def wald_share(self) -> float:
        """The share of its Wald interval that every interval must contain.

        The likelihood-ratio test takes the effect to be the same for everyone. If the effect
        differs between those whom the instruments move, only the Wald interval is aimed at the
        mean of it that two-stage least squares estimates. So the share rises from zero to one as
        the evidence grows that the instruments disagree.
        """
        _, _, pvalue = self.overidentification
        return float(np.fmax(1 - pvalue / _DISAGREEMENT_PVALUE, 0.0))


class Withheld(Inference):
    """An average whose standard errors are all NaN, because its union model has no estimate.

    Attributes
    ----------
    cause : str
        The reason, as text that continues "... need the model with every term, but".
    """

    def __init__(self, estimates: Sequence[Estimate], covariance: Covariance, cause: str) -> None:
        super().__init__(estimates, covariance, se="calibrated")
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

    def _pool_without_errors(self, values: Floats) -> Pooled:
        return self._pool(values, variances=np.full(values.shape, np.nan))

    @cached_property
    def coefficients(self) -> Pooled:
        return self._pool_without_errors(self.params_by_sample)

    def contrasts(self, contrasts: Floats) -> Pooled:
        return self._pool_without_errors(self.params_by_sample @ contrasts.T)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        return self._pool_without_errors(values)

    @cached_property
    def conditional_se(self) -> Floats:
        return np.full(len(self.params), np.nan)

    def covariance_matrix(self, contrasts: Floats) -> Floats:
        return np.full((len(contrasts), len(contrasts)), np.nan)


class UntestableInstruments(Withheld):
    """An average without errors, because its instruments' reduced form has no valid covariance."""

    @property
    def why_no_errors(self) -> str:
        return (
            "There are no standard errors, p-values or intervals, since the strength of the "
            f"instruments cannot be judged: {self.cause} fit(se='buckland') gives errors that "
            "take them to be strong."
        )


def inference_of(
    plan: Plan, estimates: Sequence[Estimate], covariance: Covariance, se: str
) -> Inference:
    """Return the inference that the option `se` names, or a `Withheld` if it cannot be had."""
    if se not in ("auto", "calibrated"):
        return Inference(estimates, covariance, se)
    try:
        return Calibrated(plan, estimates, covariance)
    except UntestableInstrumentsError as error:
        return UntestableInstruments(estimates, covariance, cause=str(error))
    except MamissError as error:
        return Withheld(estimates, covariance, cause=str(error))


def calibration_of(plan: Plan, inference: Inference) -> Calibrated | Withheld:
    """Return the calibrated form of any inference, or a `Withheld` that says why there is none."""
    if isinstance(inference, Calibrated | Withheld):
        return inference

    calibration = inference_of(plan, inference.estimates, inference.covariance, se="calibrated")
    assert isinstance(calibration, Calibrated | Withheld)
    try:
        # The errors are computed on first use, and the model may refuse the covariance only then.
        _ = calibration.coefficients
    except MamissError as error:
        cause = f"its standard errors cannot be computed. {error}"
        return Withheld(calibration.estimates, calibration.covariance, cause)
    return calibration


def require_union(inference: Inference) -> None:
    """Raise an error unless the union model estimates every coefficient.

    This serves users who asked for ``se="calibrated"``, and did not leave it to the default.
    """
    if isinstance(inference, UntestableInstruments):
        raise MamissError(inference.why_no_errors)

    if isinstance(inference, Calibrated):
        names = np.array(inference.estimates[0].sample.layout.names)
        confounded_names = names[inference.confounded(np.eye(len(names)))]
        if len(confounded_names) == 0:
            return
        cause = (
            f"it cannot estimate {listing(confounded_names)}, which is constant or collinear on "
            "its rows."
        )
    else:
        assert isinstance(inference, Withheld)
        cause = inference.cause

    raise MamissError(
        f"se='calibrated' needs the model with every term of the formula, but {cause} Remove the "
        "terms at fault, or leave se out to get the estimates and whatever intervals are valid."
    )


def source_of_errors(inference: Inference) -> Inference:
    """Return the fit on which the tests and intervals rest: the union model, if calibrated."""
    return inference.union if isinstance(inference, Calibrated) else inference


def _fit_union(plan: Plan, estimate: Estimate) -> Estimate:
    """Fit the union model on the sample of `estimate`.

    The text of any error is the `cause` of a `Withheld`, and so starts in the middle of a sentence.
    """
    _refuse_saturated_union(plan, estimate)
    if _is_union_alone(plan, estimate):
        return estimate
    try:
        return fit_union_beside(plan, estimate)
    except MamissError as error:
        # The error's own remedy is left out, since the message that quotes this one gives another.
        sentences = str(error).split(". ")
        reason = ". ".join(sentence for sentence in sentences if not sentence.startswith("Use "))
        raise MamissError(f"that model cannot be fitted. {reason.rstrip('.')}.") from error


def _is_union_alone(plan: Plan, estimate: Estimate) -> bool:
    """Return whether an average is nothing but the union model, on the complete rows."""
    return (
        np.array_equal(estimate.terms, [plan.space.allowed])
        and estimate.weighting.anchor is None
        and not estimate.fits.shrunk.any()
        and not estimate.sample.available_cases
    )


def _refuse_saturated_union(plan: Plan, estimate: Estimate) -> None:
    """Raise an error if the union model has too few rows for its columns."""
    design = estimate.sample.design
    problem = estimate.fits.problem
    n_columns = len(plan.space.columns(plan.space.allowed))
    is_complete_pattern = np.all(design.observed[:, plan.space.allowed], axis=1)
    n_rows = int(is_complete_pattern[design.pattern[estimate.sample.rows]].sum())

    # A table of counts may have a parameter for each cell, since its variances need no residuals.
    rows_are_cells = plan.model.counts_cells(problem.y, problem.var_weights)
    if n_columns > n_rows or (n_columns == n_rows and not rows_are_cells):
        noun = "complete row" if n_rows < len(design.y) else "row"
        raise MamissError(
            f"that model is saturated, with {n_columns:,} columns for {counted(n_rows, noun)}."
        )


def _has_instrumented_column(union: Estimate) -> bool:
    """Return whether the fit kept an instrumented column.

    If they were all removed, as when fixed effects absorb them, the fit is plain least squares.
    """
    instruments = union.fits.problem.instruments
    if instruments is None:
        return False
    return bool(instruments.instrumented[union.fits.kept[0]].any())


def _choose_covariance(plan: Plan, union: Estimate, requested: Covariance) -> Covariance:
    """Return the covariance of calibrated errors.

    By default it is the model's robust one. A `cov_type` of the user's takes its place, but with
    weighted rows only if it is ``"cluster"`` or ``"HAC"``.
    """
    # Groups, and rows with large weights, have leverages that a plain sandwich ignores.
    if requested.grouped or requested.survey is not None:
        return replace(requested, units=None, jackknife=True)
    if requested.kind in ("cluster", "HAC"):
        return requested

    structure = union.sample.design.structure
    has_row_weights = plan.strategy.needs_sandwich or structure.sample_weights is not None
    if requested.default:
        covariance = plan.model.robust_covariance(union.fits, structure.groups)
    elif has_row_weights:
        covariance = plan.model.robust_covariance(union.fits, None)
    else:
        covariance = requested

    if covariance.kind == "nonrobust":
        # Maximum likelihood understates variances if there are few rows to a column, or few groups.
        factor = plan.model.small_sample_factor(union.fits)
        return replace(covariance, factor=factor, restricted=bool(plan.model.random_terms))
    return covariance
