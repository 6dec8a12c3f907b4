"""Imputation as a strategy for missing values.

A *strategy* is the first step of the pipeline, and yields the samples on which the candidates are
fitted and averaged. Those here yield one sample for each completed data set. They fill the *gaps*
of the source variables, which are the data's own columns, and then build the formula's terms from
them. So a square or an interaction always agrees with its variables.

`Imputing` runs an imputer, and `Supplied` takes data sets that the user has completed already.
Planning makes either through `bind_imputation`. An imputer is one of three kinds:

- the default, ``"smc"``, a Gibbs sampler whose chains yield all the data sets in one run;
- a *classic* one (``"em"``, ``"glm"``, ``"gam"`` or ``"knn"``), which is run for each data set;
- the user's own function or object, which is also run for each data set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...design.dataset import Dataset, build_design
from ...design.gaps.dropout import has_outcome_related_dropout
from ...design.matrix import Design, varying_row_predictors
from ...design.structure import Structure
from ...exceptions import MamissError
from ...intake.variables import Table
from ...parallel import one_thread
from ...progress import stage
from ...spec.model import ModelSpec
from ..sample import FittedSamples, Sample, Strategy
from . import notes
from .classic.layout import append_predictors, learn_slots
from .classic.run import ClassicImputer
from .compatible.chain import Chain, run_chains, run_unmonitored_chain
from .compatible.groups.multilevel import Multilevel
from .compatible.groups.trends import Trended
from .compatible.sampler import Sampler
from .doubts import doubtful_terms
from .external import impute_with_estimator, impute_with_function
from .obstacles import against_imputing, is_function, never_observed
from .options import Impute
from .repair import repair
from .shifts.binding import BoundShift, bind_shifts
from .variables import Variables

# A customary number. With a share f of the information missing, m imputations give 1 + f / m times
# the variance that infinitely many would. That is only 2.5% more even if f is a half.
_DEFAULT_N_IMPUTATIONS = 20

_ASSUMPTION = (
    "Imputing assumes that gaps depend only on what is observed, and that the imputer's models fit."
)


@dataclass(frozen=True, kw_only=True)
class Completing(Strategy):
    """The base of the strategies whose samples are completed data sets.

    Attributes
    ----------
    table : Table
        The source variables with their gaps. In the bootstrap, it has the resample's rows.
    variables : Variables
        What was learnt about the variables from the original rows.
    """

    table: Table
    variables: Variables

    def _build_sample(self, model: ModelSpec, design: Design, completed: Table) -> Sample:
        """Return the sample whose terms and response are built from completed variables."""
        completed_design = build_design(
            self.variables.coding,
            completed,
            self.variables.response.build(completed),
            design.given_offset,
            design.given_weights,
            strict=True,
        )
        completed_design = replace(completed_design, structure=design.structure)
        return replace(Sample.unweighted(model, completed_design), completed=completed)


@dataclass(frozen=True, kw_only=True)
class Supplied(Completing):
    """The strategy that takes the user's own completed data sets, which are in `completions`."""

    completions: tuple[Table, ...]

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        return self._build_sample(model, design, self.completions[number])

    def take(self, rows: Ints) -> Self:
        raise MamissError(
            "The bootstrap must impute each resample anew, which it cannot do from "
            "completed frames. Pass the original data with missing=Impute(method), where "
            "method may be your own function or imputer."
        )

    def warnings(self, fitted: FittedSamples) -> Iterable[str]:
        if self.n_samples > 1:
            yield from notes.warn_if_not_random(self.variables, fitted.completed)
        yield from notes.warn_if_never_together(fitted.dataset.table)

    def remarks(self, fitted: FittedSamples) -> Iterable[str]:
        if self.n_samples == 1:
            return [notes.SINGLE_IMPUTATION_REMARK]
        return []


@dataclass(frozen=True, kw_only=True)
class Imputing(Completing):
    """The strategy that runs an imputer, to yield `n_samples` completed data sets.

    Attributes
    ----------
    fills_response : bool
        Whether missing responses are imputed, and their rows fitted. If not, those rows only help
        to impute the others.
    classic : ClassicImputer or None
        The imputer, if it is a classic one.
    chain : Chain or None
        The draws of the default imputer, once `prepared` has run it.
    shifts : tuple of BoundShift
        The user's shifts of the imputed values, which are applied last and in this order.
    """

    fills_response: bool = True
    classic: ClassicImputer | None = None
    chain: Chain | None = None
    shifts: tuple[BoundShift, ...] = ()

    def reached_rows(self, design: Design) -> Mask:
        """Return the mask of the rows that can inform the coefficients."""
        if self.fills_response:
            return super().reached_rows(design)
        return design.has_response

    @property
    def is_random(self) -> bool:
        return bool(self.table.missing.any())

    @property
    def settled(self) -> bool:
        """Whether the data sets are as good as independent draws."""
        return self.chain is None or not self.chain.unsettled_variables

    def take(self, rows: Ints) -> Self:
        """Return the strategy for a resample. It keeps the chain, whose spacing it will reuse."""
        shifts = tuple(shift.take(rows) for shift in self.shifts)
        return replace(self, table=self.table.take(rows), doubtful_terms=(), shifts=shifts)

    def warnings(self, fitted: FittedSamples) -> Iterable[str]:
        if self.chain is not None:
            # A chain's data sets are identical only if every gap follows from an exact function,
            # which needs no warning.
            yield from notes.warn_if_extrapolated(self.variables, fitted.completed)
            yield from notes.warn_if_unsettled(self.chain, self.table)
        elif self.n_samples > 1:
            yield from notes.warn_if_not_random(self.variables, fitted.completed)

    def remarks(self, fitted: FittedSamples) -> Iterable[str]:
        if not self.is_random:
            return
        if self.n_samples == 1:
            yield notes.SINGLE_IMPUTATION_REMARK
        yield from notes.remark_on_doubtful_slopes(self.doubtful_terms, fitted.dataset)
        if self.shifts:
            shifts = "; ".join(shift.describe(self.table) for shift in self.shifts)
            yield f"The imputed values are shifted, to depart from missing at random: {shifts}."
        yield from notes.remark_on_imputer(self.variables, fitted.dataset, self.chain, self.classic)

    def diagnostics(self) -> dict[str, float]:
        if self.chain is None:
            return {}
        return {
            "imputation_sweeps": self.chain.n_sweeps,
            "imputation_autocorrelation": self.chain.autocorrelation,
        }

    def prepared(
        self, model: ModelSpec, design: Design, seed: tuple[int, ...], n_jobs: int | None
    ) -> Self:
        """Run the default imputer, and return the strategy with the draws of all its data sets."""
        table = self.table
        if self.variables.options.method != "smc" or not table.missing.any():
            return self
        _refuse_unobserved_variables(table)

        sampler_class = _choose_sampler(self.variables.model, design.structure)
        rng = np.random.default_rng(seed)
        with stage("Imputing") as progress, one_thread(), np.errstate(all="ignore"):
            sampler = sampler_class(self.variables, table.values, design, rng)
            if not sampler.has_chain:
                # No covariate is drawn, so the sweeps are independent and each gives a data set.
                chain = run_unmonitored_chain(
                    sampler,
                    table.missing,
                    n_imputations=self.n_samples,
                    spacing=1,
                    progress=progress,
                )
            elif self.chain is None:
                imputed_shares = [doubtful.imputed_share for doubtful in self.doubtful_terms]
                chain = run_chains(
                    sampler,
                    table.missing,
                    n_imputations=self.n_samples,
                    imputed_share=max(imputed_shares, default=0.0),
                    n_jobs=n_jobs,
                    progress=progress,
                )
            else:
                # This is a resample. It is spaced as the original data proved to need.
                chain = run_unmonitored_chain(
                    sampler, table.missing, self.n_samples, self.chain.spacing, progress
                )
        return replace(self, chain=chain)

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        """Return the completed data set with this number, as a sample."""
        table = self.table
        if not table.missing.any():
            return self._build_sample(model, design, table)
        _refuse_unobserved_variables(table)

        imputed, imputer_warnings = self._impute(design, number, np.random.default_rng(seed))
        # The observed cells are taken from the data, as an imputer may have rounded them.
        values = np.asfortranarray(np.where(table.missing, imputed, table.values))
        if not self.fills_response:
            response_variables = list(self.variables.response_only)
            values[:, response_variables] = table.values[:, response_variables]

        sample, repair_warnings = self._build_repaired_sample(model, design, values)
        for position, shift in enumerate(self.shifts):
            sample = self.shifter(position, sample, seed)(shift.amount)
        return replace(sample, notes=(*imputer_warnings, *repair_warnings))

    def shifter(
        self, position: int, sample: Sample, seed: tuple[int, ...]
    ) -> Callable[[float], Sample]:
        """Return a function that applies one of the `shifts` to a sample, by any amount.

        `position` says which shift, and `seed` is that with which the sample was drawn.
        """
        rng = np.random.default_rng((*seed, 1 + position))
        shifted_values = self.shifts[position].prepare(self.table, sample, rng)
        name = self.shifts[position].target.name

        def shifted_sample(amount: float) -> Sample:
            completed = replace(self.table, values=shifted_values(amount))
            try:
                return self._build_sample(sample.model, sample.design, completed)
            except MamissError as error:
                raise MamissError(
                    f"After {name!r} is shifted by {amount:g}, the formula rejects some imputed "
                    "values. Use a smaller shift, or keep them in range with bounds=; a positive "
                    "variable can also be shifted on its log scale."
                ) from error

        return shifted_sample

    def _impute(
        self, design: Design, number: int, rng: np.random.Generator
    ) -> tuple[Floats, tuple[str, ...]]:
        """Return one completion of the table, of shape (n_rows, n_variables), and any warnings."""
        values = self.table.values
        if self.chain is not None:
            values = values.copy(order="F")
            values[self.table.missing] = self.chain.draws[number]
            return values, ()

        # An offset and sampling weights predict the response, so they belong in the imputer too.
        further_predictors = varying_row_predictors(
            design.given_offset, design.structure.sample_weights
        )
        if self.classic is not None:
            draws_at_random = self.n_samples > 1
            return self.classic.impute(
                values, further_predictors, design.var_weights, draws_at_random, rng
            )

        method = self.variables.options.method
        if is_function(method):
            return impute_with_function(method, self.table, design.structure, rng), ()

        values, slots = append_predictors(values, learn_slots(self.variables), further_predictors)
        completed = impute_with_estimator(method, values, slots, rng)
        n_variables = len(self.variables.names)
        return completed[:, :n_variables], ()

    def _build_repaired_sample(
        self, model: ModelSpec, design: Design, values: Floats
    ) -> tuple[Sample, tuple[str, ...]]:
        """Return the sample and any warning, after replacing in place what the formula rejects."""
        variables = self.variables
        try:
            return self._build_sample(model, design, replace(self.table, values=values)), ()
        except MamissError:
            rejecting_terms = repair(self.table, values, variables.coding, variables.response)
            sample = self._build_sample(model, design, replace(self.table, values=values))

        # For a built-in imputer, the repair is a documented part of the method.
        if isinstance(variables.options.method, str):
            return sample, ()
        warning = (
            f"Your imputer gave values that {listing(rejecting_terms)} cannot take. They were "
            "moved to the nearest observed ones, which can bias the fit. Give the imputer "
            "bounds, or use the default, Impute()."
        )
        return sample, (warning,)


def _choose_sampler(model: ModelSpec, structure: Structure) -> type[Sampler]:
    """Return the simplest Gibbs sampler that allows for all that the rows of a group may share."""
    if model.random_terms:
        # A mixed model says which slopes differ between groups. Any other model leaves that open.
        slopes_may_differ = len(model.random_slope_columns) > 0
    else:
        slopes_may_differ = structure.groups is not None

    if slopes_may_differ:
        return Trended
    if structure.imputer_groupings:
        return Multilevel
    return Sampler


def _refuse_unobserved_variables(table: Table) -> None:
    """Refuse a resample that has lost every observed value of a variable."""
    refusal = never_observed(table)
    if refusal is not None:
        raise MamissError(refusal)


def bind_imputation(options: Impute, dataset: Dataset) -> Completing:
    """Return the strategy, or refuse data that it cannot impute. Nothing is drawn yet."""
    variables = variables_of(options, dataset)
    refusal = against_imputing(variables, dataset)
    if refusal is not None:
        raise MamissError(refusal)
    return imputation_of(variables, dataset)


def variables_of(options: Impute, dataset: Dataset) -> Variables:
    """Return the variables that the imputer works on, in the rows that the fit may use."""
    table = dataset.completions[0] if dataset.completions else dataset.table
    return Variables(
        table=table.take(dataset.used_rows),
        n_covariates=dataset.n_covariates,
        coding=dataset.coding,
        model=dataset.model,
        response=dataset.response,
        options=options,
        groupings=dataset.design.structure.imputer_groupings,
    )


def imputation_of(variables: Variables, dataset: Dataset) -> Completing:
    """Return the strategy for variables that have passed `against_imputing`."""
    shared_fields: dict[str, Any] = {
        # Once completed, the data allow whatever complete data do.
        "name": "complete",
        "reach": "all",
        "prediction": "fill",
        "assumption": _ASSUMPTION,
        "variables": variables,
    }
    if dataset.completions:
        n_imputations = len(dataset.completions)
        return Supplied(
            **shared_fields,
            table=dataset.table.take(dataset.used_rows),
            label=f"impute (yours, m={n_imputations})",
            n_samples=n_imputations,
            completions=tuple(table.take(dataset.used_rows) for table in dataset.completions),
        )

    variables.check_bounds()
    shifts = bind_shifts(variables, dataset)
    if not variables.table.missing.any():
        return Imputing(**shared_fields, table=variables.table, label="none")

    options = variables.options
    method = options.method if isinstance(options.method, str) else "yours"
    is_classic = method not in ("smc", "yours")
    n_imputations = _n_imputations(options)
    is_shifted = any(shift.amount for shift in shifts)
    return Imputing(
        **shared_fields,
        table=variables.table,
        label=f"impute ({method}, m={n_imputations}{', shifted' if is_shifted else ''})",
        n_samples=n_imputations,
        classic=ClassicImputer.learn(variables) if is_classic else None,
        fills_response=_fills_response(variables, dataset),
        doubtful_terms=doubtful_terms(dataset.design) if method == "smc" else (),
        shifts=shifts,
    )


def _n_imputations(options: Impute) -> int:
    if options.m is not None:
        return options.m
    if options.method == "knn":
        return 1
    return _DEFAULT_N_IMPUTATIONS


def _fills_response(variables: Variables, dataset: Dataset) -> bool:
    """Return whether missing responses are imputed, and their rows fitted.

    They usually are, if the model allows it. But a model with fixed or random effects needs no help
    from the imputer's assumptions, and does without those rows. It has them only if auxiliary
    variables or a shift add something, or if the groups that drop out are unusual.
    """
    if variables.options.method != "smc":
        return True
    if not dataset.model.capabilities.imputes_response:
        return False
    if variables.auxiliary or variables.options.shift:
        return True
    if not dataset.design.structure.fits_levels:
        return True
    return has_outcome_related_dropout(dataset.design, dataset.model)
