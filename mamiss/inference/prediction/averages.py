"""The predictor of an average of coefficients, which finds the average that serves each row.

A complete row is predicted from the fit's own coefficients. What becomes of a row with *gaps*
(missing values) depends on the fit's strategy for them:

- Under "available" and "balance", it is predicted by a *reduced average*, which repeats the
  procedure without the terms that the row lacks. Rows that have the same terms share a *pattern*,
  and so share a reduced average.
- After imputation, a *gap filler* averages the prediction over the distribution of the gaps.
- Under "zero" the gaps count as zero, and under any other strategy the prediction is NaN.

In this module `observed` is a mask of shape (n_terms,) of the terms that some rows have. None
stands for rows that the fit's own average predicts. The *union model* has every term.
*Calibrated* intervals are the union model's, which corrects them for the average's shrinkage.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, members, unique_rows
from ...checks import counted, listing
from ...design.matrix import Design
from ...design.new_rows import new_design
from ...exceptions import MamissError, warn
from ...intake.columns import read_times
from ...intake.variables import Table
from ...missing.sample import GapFiller
from ...parallel import one_thread
from ...planning.resolve import Setup
from ...progress import shows_progress, stage
from ...spec.protocols import SurvivalCurves
from ...spec.scale import ResponseScale
from ..errors.calibrated import Calibrated, inference_of
from ..errors.pooling import Inference, Pooled
from ..identification.aliasing import Aliasing
from ..identification.null_space import NullSpace, causes_of, unestimable_rows_warning
from .base import FittedPredictor, Mixture, NewRows, Noise
from .effects import Effects, warn_of_unknown_effects
from .in_sample import predict_random_effects, random_part
from .noise import check_observation_intervals, random_effect_variances, residual_variance
from .reduced import ReducedAverages
from .survival import (
    HazardErrors,
    average_curves,
    baseline_samples,
    curves_frame,
    hazard_errors,
    with_limits,
)


class RowGroup(NamedTuple):
    """Rows that one average predicts.

    Attributes
    ----------
    rows : ndarray of shape (n_rows,)
        Their positions in the design.
    X : ndarray of shape (n_rows, n_columns)
        Their columns, with zero in any gaps that were not filled.
    observed : ndarray of shape (n_terms,) or None
        The terms that they have, or None if the fit's own average predicts them.
    """

    rows: Ints
    X: Floats
    observed: Mask | None


class AveragePredictor(FittedPredictor):
    """The predictor of a model in which each row has one linear predictor.

    Each row gets one linear predictor, even after imputation: a row with gaps is then replaced by
    the one complete row whose prediction is the mean over its gaps.
    """

    def __init__(self, setup: Setup, inference: Inference, aliasing: Aliasing) -> None:
        is_ratio = setup.plan.model.response_scale.is_ratio
        super().__init__(setup, references=("zero", "mean") if is_ratio else ("zero",))
        self.inference = inference
        self._aliasing = aliasing
        self._reduced = ReducedAverages(setup.plan, setup.dataset.design, inference.estimates[0])
        # These two caches are keyed by `_pattern_key`.
        self._params: dict[bytes, tuple[Floats, Effects | None] | None] = {}
        self._null_spaces: dict[bytes, NullSpace] = {}

    # The average that serves each pattern

    def average_for(
        self, observed: Mask | None, se: str, estimates_only: bool = False
    ) -> Inference | None:
        """Return the average that predicts rows with these terms, or None if there is none.

        A reduced average is fitted anew in each call, with the kind of standard error that `se`
        names. With `estimates_only`, it may skip work that only the variances need.
        """
        if observed is None:
            return self.inference
        try:
            estimate = self._reduced.estimate(observed, estimates_only)
        except MamissError:
            # No candidate is usable. The caller counts such rows in a warning.
            return None

        plan = self.setup.plan
        reduced_plan = replace(plan, space=plan.space.for_observed_terms(observed))
        key = _pattern_key(observed)
        if key not in self._null_spaces:
            self._null_spaces[key] = self._aliasing.null_space([estimate])
        return inference_of(reduced_plan, [estimate], self.inference.covariance, se)

    def params_for(self, observed: Mask | None) -> tuple[Floats, Effects | None] | None:
        """Return the coefficients and any absorbed effects that predict rows with these terms.

        The result is None if no candidate can predict them.
        """
        # Only coefficients are cached, since whole fits would grow with rows times patterns.
        key = _pattern_key(observed)
        if key not in self._params:
            inference = self.average_for(observed, se="revised", estimates_only=True)
            if inference is None:
                self._params[key] = None
            else:
                self._params[key] = (inference.params, Effects.from_estimates(inference.estimates))
        return self._params[key]

    def null_space_for(self, observed: Mask | None) -> NullSpace:
        """Return what cannot be estimated by the average that predicts rows with these terms."""
        key = _pattern_key(observed)
        if key in self._null_spaces:
            return self._null_spaces[key]

        if observed is None:
            self._null_spaces[key] = self._aliasing.null_space(self.inference.estimates)
        else:
            # Fitting a reduced average stores its null space, unless the fit fails.
            has_average = self.params_for(observed) is not None
            if not has_average:
                self._null_spaces[key] = self._aliasing.null_space([])
        return self._null_spaces[key]

    @property
    def _needed_terms(self) -> Ints:
        """The term of each column that some candidate has."""
        return self.setup.plan.space.term_of[self.inference.columns]

    @contextmanager
    def _row_groups(self, design: Design) -> Iterator[Iterator[RowGroup]]:
        """Group the rows by the average that predicts them. A row that has none is in no group.

        This is a context manager, so that the progress bar and the limit on threads last while
        the caller fits the reduced averages.
        """
        plan = self.setup.plan
        layout = self.setup.dataset.layout
        has_needed_terms = np.all(design.observed[:, self._needed_terms], axis=1)
        X = design.X
        if layout.loadings is None:
            # There is one linear predictor, so its gradient is the row's columns that have a
            # coefficient. An instrument has none.
            X = layout.gradients(X)

        if plan.strategy.fills_gaps or has_needed_terms.all():
            yield iter([RowGroup(np.arange(len(X)), X, observed=None)])
            return

        # A gap does not count if it is in an instrument, or if the row has all the needed terms.
        patterns, pattern_codes = unique_rows(
            design.observed | has_needed_terms[:, None] | plan.space.formula.is_instrument
        )
        rows_by_pattern = members(pattern_codes[design.pattern])

        def groups() -> Iterator[RowGroup]:
            for observed, rows in zip(patterns, rows_by_pattern, strict=False):
                if not len(rows):
                    continue
                if observed.all():
                    yield RowGroup(rows, X[rows], observed=None)
                elif plan.strategy.prediction == "repeat":
                    yield RowGroup(rows, X[rows], observed)

        with stage("Predicting patterns", len(patterns)) as progress, one_thread():
            yield progress.each(groups())

    # The origin of hazard ratios

    @cached_property
    def mean_row(self) -> Floats | None:
        """The mean of the fit's complete rows if the model predicts ratios, and otherwise None."""
        if not self._scale.is_ratio:
            return None
        estimate = self.inference.estimates[0]
        complete_rows = estimate.fits.problem.complete.rows
        return estimate.sample.design.X[complete_rows].mean(axis=0)

    def reference_shift(self, params: Floats) -> float:
        """Return the constant that puts a reduced average on the scale of the fit's own.

        A Cox model has no intercept to do that. The constant makes the two averages agree at the
        mean row. It is zero in other models.
        """
        if self.mean_row is None:
            return 0.0
        return float(self.mean_row @ (self.inference.params - params))

    # New rows and their gaps

    @cached_property
    def _gap_filler(self) -> GapFiller | None:
        """What averages predictions over the gaps, or None if the strategy does not impute."""
        return self.setup.plan.strategy.gap_filler(self.inference.fitted(self.setup.dataset))

    def _gap_draws(self, table: Table) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield batches of the rows with gaps, with draws of their columns and offsets.

        The columns have shape (n_rows, n_draws, n_columns), and the offsets (n_rows, n_draws).
        These are the formula's offsets, without the design's `given_offset`. Nothing is yielded
        unless the strategy imputes.
        """
        if self._gap_filler is not None:
            yield from self._gap_filler.draws(table)

    def _new_design(self, rows: NewRows) -> tuple[Design, Table]:
        return new_design(self.setup.dataset, rows.exog, rows.offset, rows.exposure)

    def _prepare_design(
        self, design: Design, table: Table, scale: ResponseScale, reference: str
    ) -> Design:
        """Return the design with its gaps filled, if the strategy imputes, and its origin set.

        With ``reference="mean"``, the mean row's linear predictor is taken off the offset.
        """
        mean_eta: Any = 0.0
        if self.mean_row is not None:
            mean_eta = self.mean_row @ self.inference.params

        if self._gap_filler is not None:
            # The filler averages hazard ratios. Ratios to the zero row may overflow, so it is given
            # ratios to the mean row.
            which = "linear" if scale.is_linear else "mean"
            design = self._gap_filler.equivalent(_add_to_offset(design, -mean_eta), table, which)
            design = _add_to_offset(design, mean_eta)

        if reference == "mean":
            design = _add_to_offset(design, -mean_eta)
        return design

    # Predictions

    def _linear_predictors(self, design: Design) -> tuple[Floats, Floats]:
        """Return the linear predictors without any absorbed effects, and those effects."""
        eta = np.full(len(design.X), np.nan)
        absorbed = np.zeros(len(design.X))
        levels = design.structure.effects
        with self._row_groups(design) as groups:
            for rows, X, observed in groups:
                average = self.params_for(observed)
                if average is None:
                    continue
                params, effects = average
                eta[rows] = X @ params + design.offset[rows] + self.reference_shift(params)
                if effects is not None and levels is not None:
                    absorbed[rows] = effects.sum_for_rows(levels, rows)
        return eta, absorbed

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        design, table = self._new_design(rows)
        design = self._prepare_design(design, table, scale, reference)

        eta, absorbed = self._linear_predictors(design)
        self._warn_of_gaps(eta, design)
        warn_of_unknown_effects(absorbed, eta)
        eta += absorbed

        is_unestimable = self._find_unestimable(design, is_predicted=~np.isnan(eta))
        eta[is_unestimable] = np.nan
        return table.index, [Mixture.certain(eta)]

    def predict_held_out(self, design: Design, table: Table) -> tuple[Floats, Floats]:
        """Return the linear predictors of a validation's rows, and their absorbed effects.

        The two are kept apart, so that the validation can tell why a row has no prediction. No
        warning is given. Hazard ratios are to the mean row.
        """
        reference = "mean" if self._scale.is_ratio else "zero"
        design = self._prepare_design(design, table, self._scale, reference)
        eta, absorbed = self._linear_predictors(design)
        is_predicted = ~np.isnan(eta + absorbed)
        eta[self._find_unestimable(design, is_predicted, quiet=True)] = np.nan
        return eta, absorbed

    # The fit's own rows

    @cached_property
    def _fixed_part(self) -> Floats:
        """The linear predictors of the fit's own rows, without any random effects."""
        return self.predict_rows(NewRows(), which="linear", reference=None).to_numpy()

    @cached_property
    def random_effects(self) -> list[Floats] | None:
        """For each random term, its levels' likeliest effects; None if the model has none."""
        dataset = self.setup.dataset
        if not dataset.model.random_terms:
            return None
        return predict_random_effects(dataset, self.inference.estimates, self._fixed_part)

    def fitted_values(self) -> Any:
        """Return the predictions of the fit's own rows, with their groups' random effects."""
        if self.random_effects is None:
            return super().fitted_values()
        dataset = self.setup.dataset
        eta = self._fixed_part + random_part(dataset, self.random_effects)
        means = self._checked_means(self._scale, "zero", eta, "The prediction")
        return pd.Series(means, dataset.index)

    # Survival curves

    def curves(self, inference: Inference) -> SurvivalCurves:
        """Return the survival curves of an average, which may be a reduced one."""
        return average_curves(self.setup.dataset, inference.estimates)

    @shows_progress("Predicting")
    def survival(self, rows: NewRows, times: Any, alpha: float | None) -> pd.DataFrame:
        times = read_times(times)
        main_curves = self.curves(self.inference)
        # Without limits no errors are read, so the reduced averages take a kind that is cheap.
        se = "revised" if alpha is None else self.inference.se
        design, table = new_design(self.setup.dataset, rows.exog, rows.offset, None, labelled=True)
        strata = design.structure.strata
        assert strata is not None

        n_rows = len(strata)
        survival = np.full((n_rows, len(times)), np.nan)
        longest_follow_up = main_curves.longest[strata]
        columns = design.with_gaps(np.arange(len(design.names)))
        errors = HazardErrors.zeros(n_rows, len(times))

        # After imputation, the curve of a row with gaps is the mean of the curves of its draws.
        # Its errors are those at the mean of their columns.
        is_drawn = np.zeros(n_rows, dtype=bool)
        for batch, drawn_X, drawn_offsets in self._gap_draws(table):
            offsets = drawn_offsets + design.given_offset[batch, None]
            survival[batch] = main_curves.at(drawn_X, offsets, strata[batch], times)
            columns[batch] = np.ma.masked_invalid(drawn_X).mean(axis=1).filled(np.nan)
            is_drawn[batch] = True

        with self._row_groups(design) as groups:
            for batch, X, observed in groups:
                inference = self.average_for(observed, se)
                if inference is None:
                    continue
                curves = main_curves if observed is None else self.curves(inference)
                undrawn = curves.at(X[:, None], design.offset[batch, None], strata[batch], times)
                survival[batch] = np.where(is_drawn[batch, None], survival[batch], undrawn)
                longest_follow_up[batch] = curves.longest[strata[batch]]
                if alpha is not None:
                    batch_errors = hazard_errors(
                        curves,
                        inference,
                        samples=baseline_samples(inference),
                        X=columns[batch],
                        strata=strata[batch],
                        times=times,
                    )
                    errors.assign(batch, batch_errors)

        # A row in an unknown stratum is NaN too, but `curves_frame` gives it a warning of its own.
        self._warn_of_gaps(np.where(np.isnan(longest_follow_up), 0.0, survival[:, 0]), design)
        filled_design = replace(design, X=np.nan_to_num(columns))
        is_predicted = ~np.isnan(survival[:, 0])
        survival[self._find_unestimable(filled_design, is_predicted)] = np.nan

        frame = curves_frame(survival, longest_follow_up, table.index, times)
        if alpha is None:
            return frame
        return with_limits(frame, errors, alpha)

    # Standard errors

    def _estimates_on_link_scale(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[Pooled, pd.Index, Noise]:
        if self.setup.dataset.effects:
            name = self.setup.dataset.effects[0].name
            raise MamissError(
                f"Absorbed effects, such as those of {name!r}, have no standard errors, so "
                "predictions have none either. Use predict(); or, in place of each effect g after "
                "'|', put C(g) in the formula and in always=."
            )
        design, table = self._new_design(rows)
        design = self._prepare_design(design, table, scale, reference)

        estimates = Pooled.blank(len(table.index))
        with self._row_groups(design) as groups:
            for group in groups:
                inference = self.average_for(group.observed, self.inference.se)
                if inference is not None:
                    group_estimates = self._estimates_of_group(inference, design, group, reference)
                    estimates.assign(group.rows, group_estimates)

        self._warn_of_gaps(estimates.value, design)
        is_predicted = ~np.isnan(estimates.value)
        estimates.se[~is_predicted] = np.nan
        estimates = estimates.without(self._find_unestimable(design, is_predicted))

        noise = partial(self._observation_variances, design, table, are_own_rows=rows.exog is None)
        return estimates, table.index, noise

    def _estimates_of_group(
        self, inference: Inference, design: Design, group: RowGroup, reference: str
    ) -> Pooled:
        """Return the linear predictors of a group, with their errors, from its own average."""
        rows, X, observed = group
        pooled = self._pooled_contrasts(inference, design, rows, X)
        eta = pooled.value + design.offset[rows]

        if observed is not None and self.mean_row is not None:
            # A reduced Cox model is tied to the fit's own at the mean row. So its errors are taken
            # from the fit's own, with the missing columns at their means.
            X = np.where(observed[design.term_of], X, self.mean_row)
            eta += self.reference_shift(inference.params)
            pooled = self.inference.contrasts(X)
        if reference == "mean":
            # The mean row's own error is not part of a ratio to it.
            assert self.mean_row is not None
            pooled = self.inference.contrasts(X - self.mean_row)
        return pooled.moved_to(eta)

    def _pooled_contrasts(
        self, inference: Inference, design: Design, rows: Ints, X: Floats
    ) -> Pooled:
        """Return ``X @ params`` with its errors. `rows` gives the design's row for each of `X`.

        A row may have all that the candidates need, and still lack a term of the union model. Its
        calibrated intervals are then those of the model with all the terms that it does have.
        """
        plan = self.setup.plan
        pooled = inference.contrasts(X)
        if inference is not self.inference or not isinstance(inference, Calibrated):
            return pooled
        if plan.strategy.fills_gaps:
            return pooled

        # A gap in a term that no model may have does not count.
        counts_as_observed = design.observed | ~plan.space.allowed
        patterns, pattern_codes = unique_rows(counts_as_observed[design.pattern[rows]])
        contrasts = Pooled.blank(len(X))
        contrasts.assign(slice(None), pooled)
        for observed, positions in zip(patterns, members(pattern_codes), strict=True):
            if observed.all():
                continue
            reduced_plan = replace(plan, space=plan.space.for_observed_terms(observed))
            recalibrated = inference_of(
                reduced_plan, inference.estimates, inference.covariance, "calibrated"
            )
            contrasts.assign(positions, recalibrated.contrasts(X[positions]))
        return contrasts

    @shows_progress("Predicting")
    def _observation_variances(
        self, design: Design, table: Table, are_own_rows: bool
    ) -> tuple[Floats, Floats]:
        """Return the variances of new observations about their predictions, and their df.

        Each is the residual variance of the row's average plus that of any random effects, divided
        by the row's `var_weights`. After imputation, the variance over the row's gaps is added.
        """
        check_observation_intervals(self.setup.dataset, are_own_rows)

        variances = np.full(len(design.X), np.nan)
        df = np.full(len(design.X), np.nan)
        with self._row_groups(design) as groups:
            for rows, _, observed in groups:
                inference = self.average_for(observed, se="revised")
                if inference is None:
                    continue
                # There is one estimate for each imputed data set.
                estimates = inference.estimates
                of_residuals = [residual_variance(estimate) for estimate in estimates]
                variances[rows], df[rows] = np.mean(of_residuals, axis=0)
                of_effects = [
                    random_effect_variances(estimate, design, rows) for estimate in estimates
                ]
                variances[rows] += np.mean(of_effects, axis=0)
        variances /= np.where(design.var_weights > 0, design.var_weights, np.nan)

        if self.setup.plan.strategy.prediction == "zero" and design.term_gaps.any():
            raise MamissError(
                "missing='zero' does not estimate how much a missing value varies, so obs=True "
                "works only for complete rows. Fit with missing='available' or 'impute'."
            )
        for rows, drawn_X, drawn_offsets in self._gap_draws(table):
            params = self.setup.dataset.layout.matrix(self.inference.params)
            variances[rows] += np.nanvar(drawn_X @ params + drawn_offsets, axis=1)
        return variances, df

    # Rows without a prediction

    def _find_unestimable(self, design: Design, is_predicted: Mask, quiet: bool = False) -> Mask:
        """Return which predicted rows the data cannot estimate, and warn of them unless `quiet`.

        Such a row breaks a linear relation that holds among the columns of all the fitted rows, as
        one in an empty cell of an interaction does.
        """
        is_unestimable = np.zeros(len(design.X), dtype=bool)
        # The averages that predicted these rows have stored their null spaces by this time.
        null_spaces = [self.null_space_for(None), *self._null_spaces.values()]
        if not any(null_space.relations for null_space in null_spaces):
            return is_unestimable

        gaps_are_filled = self._gap_filler is not None
        all_levels = design.structure.effects
        causes: list[str] = []
        with self._row_groups(design) as groups:
            for group in groups:
                null_space = self.null_space_for(group.observed)
                if not null_space.relations:
                    continue
                rows = group.rows[is_predicted[group.rows]]
                is_broken = null_space.broken_by(
                    design.X[rows],
                    observed=design.observed[design.pattern[rows]],
                    levels=None if all_levels is None else all_levels.take(rows),
                    filled=gaps_are_filled,
                )
                is_unestimable[rows] = is_broken.any(axis=1)
                causes += causes_of(null_space.relations, is_broken)

        if is_unestimable.any() and not quiet:
            warn(unestimable_rows_warning(is_unestimable, causes))
        return is_unestimable

    def _warn_of_gaps(self, predictions: Floats, design: Design) -> None:
        """Warn of the rows whose prediction is NaN because of their gaps."""
        # A row whose `given_offset` is NaN has had its warning when the design was built.
        rows = np.flatnonzero(np.isnan(predictions) & ~np.isnan(design.given_offset))
        if not len(rows):
            return

        opening = f"The prediction is NaN for {counted(len(rows), 'row')} of {len(predictions):,}"
        if np.isnan(design.offset[rows]).all():
            warn(f"{opening} with gaps: they lack a variable of the offset. Give it a value.")
            return

        is_missing = ~np.all(design.patterns_of(rows), axis=0)
        names = self.setup.plan.space.names
        missing_terms = [names[term] for term in np.unique(self._needed_terms) if is_missing[term]]
        gaps = f"gaps in {listing(missing_terms)}" if missing_terms else "gaps"
        if self.setup.plan.strategy.prediction == "none":
            warn(
                f"{opening} with {gaps}: this fit predicts only complete rows. Fill in the values, "
                "or fit with missing='available' or 'impute'."
            )
        else:
            warn(
                f"{opening} with {gaps}: no candidate can predict without the missing values. Fill "
                "them in."
            )


def _pattern_key(observed: Mask | None) -> bytes:
    """Return a hashable form of a pattern, for the caches."""
    return b"" if observed is None else np.packbits(observed).tobytes()


def _add_to_offset(design: Design, shift: float) -> Design:
    """Return the design with a constant added to every row's offset."""
    if not shift:
        return design
    return replace(design, offset=design.offset + shift, given_offset=design.given_offset + shift)
