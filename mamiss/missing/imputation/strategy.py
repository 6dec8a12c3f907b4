"""Imputation as a strategy: complete the source variables, then build the design."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...design.dataset import Dataset, build_design
from ...design.gaps.dropout import has_unusual_leavers
from ...design.matrix import Design, varying
from ...design.structure import Structure
from ...exceptions import MamissError
from ...intake.variables import Table
from ...parallel import one_thread
from ...progress import stage
from ...spec.model import ModelSpec
from ..sample import Fitted, Sample, Strategy
from . import notes
from .classic.layout import learn_slots, with_given
from .classic.run import Classic
from .compatible.chain import Chain, run_chain, run_chains
from .compatible.groups.multilevel import Multilevel
from .compatible.groups.slopes import Sloped
from .compatible.sampler import Sampler
from .doubts import doubtful_terms
from .exact.relations import PassiveCells, deduce
from .external import impute_with_estimator, impute_with_function
from .obstacles import against_imputing, is_function, never_observed
from .options import Impute
from .prediction.marginal import Marginal
from .repair import repair
from .variables import Variables

_DEFAULT_COUNT = 20
_ASSUMPTION = (
    "Imputing assumes that gaps depend only on what is observed, and that the imputer's models fit."
)


@dataclass(frozen=True, kw_only=True)
class Completing(Strategy):
    """A strategy of completed data sets. `table` holds the sample's variables, with their gaps."""

    table: Table
    variables: Variables

    def _sample(self, model: ModelSpec, design: Design, table: Table) -> Sample:
        given = design.given_offset, design.given_weights
        outcome = self.variables.response.build(table)
        built = build_design(self.variables.coding, table, outcome, *given, strict=True)
        return replace(
            Sample.plain(model, replace(built, structure=design.structure)), completed=table
        )

    def gap_filler(self, fitted: Fitted) -> Marginal:
        return Marginal(self.variables, fitted)


@dataclass(frozen=True, kw_only=True)
class Supplied(Completing):
    """The user's own completed frames."""

    completions: tuple[Table, ...]

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        return self._sample(model, design, self.completions[number])

    def take(self, rows: Ints) -> Self:
        raise MamissError(
            "The bootstrap must impute each resample anew, which it cannot do from "
            "completed frames. Pass the original data with missing=Impute(method), where "
            "method may be your own function or imputer."
        )

    def warnings(self, fitted: Fitted) -> Iterable[str]:
        if self.count > 1:
            yield from notes.without_draws(self.variables, fitted.completed)
        yield from notes.never_together(fitted.dataset.table)

    def remarks(self, fitted: Fitted) -> Iterable[str]:
        return [notes.SINGLE] * (self.count == 1)


@dataclass(frozen=True, kw_only=True)
class Imputing(Completing):
    """Multiple imputation.

    Each data set is imputed on its own, unless the imputer is a chain.

    Without `fills_response`, the rows that lack one only help to impute the others.
    """

    fills_response: bool = True
    classic: Classic | None = None
    chain: Chain | None = None

    def reached(self, design: Design) -> Mask:
        return super().reached(design) if self.fills_response else design.answered

    @property
    def is_random(self) -> bool:
        return bool(self.table.missing.any())

    @property
    def settled(self) -> bool:
        return self.chain is None or not self.chain.slowest

    def take(self, rows: Ints) -> Self:
        return replace(self, table=self.table.take(rows), doubtful_terms=())

    def warnings(self, fitted: Fitted) -> Iterable[str]:
        variables, chain = self.variables, self.chain
        if self.count > 1 and chain is None:  # a chain's are the same only if all gaps are deduced
            yield from notes.without_draws(variables, fitted.completed)
        if chain is not None:
            yield from notes.extrapolated(variables, fitted.completed)
            yield from notes.unsettled(chain, self.table)

    def remarks(self, fitted: Fitted) -> Iterable[str]:
        if self.is_random:
            yield from [notes.SINGLE] * (self.count == 1)
            yield from notes.doubtful_slopes(self.doubtful_terms, fitted.dataset)
            yield from notes.imputer_remarks(
                self.variables, fitted.dataset, self.chain, self.classic
            )

    def diagnostics(self) -> dict[str, float]:
        if self.chain is None:
            return {}
        return {
            "imputation_sweeps": self.chain.sweeps,
            "imputation_autocorrelation": self.chain.autocorrelation,
        }

    def prepared(
        self, model: ModelSpec, design: Design, seed: tuple[int, ...], n_jobs: int | None
    ) -> Self:
        table = self.table
        if self.variables.options.method != "smc" or not table.missing.any():
            return self
        _refuse_empty(table)
        kind = _kind_of_sampler(self.variables.model, design.structure)
        with stage("Imputing") as work, one_thread(), np.errstate(all="ignore"):
            sampler = kind(self.variables, table.values, design, np.random.default_rng(seed))
            if sampler.has_chain and self.chain is None:
                chain = run_chains(sampler, table.missing, self.count, n_jobs, work)
            else:  # a resample is spaced as the original data proved to need
                spacing = self.chain.spacing if self.chain and sampler.has_chain else 1
                chain = run_chain(sampler, table.missing, self.count, spacing, work)
        return replace(self, chain=chain)

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        table, variables = self.table, self.variables
        if not table.missing.any():
            return self._sample(model, design, table)
        _refuse_empty(table)
        filled, found = self._impute(design, number, np.random.default_rng(seed))
        values = np.asfortranarray(np.where(table.missing, filled, table.values))
        if not self.fills_response:
            response = list(variables.response_only)
            values[:, response] = table.values[:, response]
        try:
            sample = self._sample(model, design, replace(table, values=values))
        except MamissError:
            terms = repair(table, values, variables.coding, variables.response)
            sample = self._sample(model, design, replace(table, values=values))
            if not isinstance(variables.options.method, str):
                found += (
                    f"Your imputer gave values that {listing(terms)} cannot take. They were moved "
                    "to the nearest observed ones, which can bias the fit. Give the imputer "
                    "bounds, or use the default, Impute().",
                )
        if variables.options.shift:
            sample = self._shifted(model, design, values)
        return replace(sample, notes=found)

    def _impute(
        self, design: Design, number: int, rng: np.random.Generator
    ) -> tuple[Floats, tuple[str, ...]]:
        method, values = self.variables.options.method, self.table.values
        if self.chain is not None:
            values = values.copy(order="F")
            values[self.table.missing] = self.chain.draws[number]
            return values, ()
        # They predict the response, so they belong in the imputer's model.
        given = varying(design.given_offset, design.structure.sample_weights)
        if self.classic is not None:
            return self.classic.impute(values, given, design.var_weights, self.count > 1, rng)
        if is_function(method):
            return impute_with_function(method, self.table, design.structure, rng), ()
        values, slots = with_given(values, learn_slots(self.variables), given)
        return impute_with_estimator(method, values, slots, rng)[:, : len(self.variables.names)], ()

    def _shifted(self, model: ModelSpec, design: Design, values: Floats) -> Sample:
        variables, missing = self.variables, self.table.missing
        options, rows = variables.options, np.arange(len(values))
        # A cell that others determine is known, so it has no error to shift.
        with np.errstate(all="ignore"):
            known = deduce(
                self.table.values, variables.relations, variables.domains, np.random.default_rng(0)
            )
            passive = PassiveCells(variables.relations, known, variables.domains)
            changed = {}
            for name, amount in (options.shift or {}).items():
                j, (low, high) = (
                    variables.names.index(name),
                    (options.bounds or {}).get(name, (None, None)),
                )
                moved = np.clip(values[:, j] + amount, -np.inf if low is None else low, high)
                changed[j] = np.where(passive.free[:, j], moved, values[:, j])[:, None]
            passive.spread(changed, values, rows)
        for j, shifted in changed.items():
            values[:, j] = np.where(missing[:, j], shifted[:, 0], values[:, j])
        try:
            return self._sample(model, design, replace(self.table, values=values))
        except MamissError as error:
            raise MamissError(
                f"After shift={options.shift}, the formula rejects some imputed values. Use a "
                f"smaller shift, or keep them in range with bounds=. ({error})"
            ) from error


def _kind_of_sampler(model: ModelSpec, structure: Structure) -> type[Sampler]:
    """Return the simplest sampler that has all that the rows of a group may share.

    A mixed model says which slopes differ between groups. Any other leaves that open.
    """
    has_slopes = len(model.sloped) if model.random_terms else structure.groups is not None
    if has_slopes:
        return Sloped
    return Multilevel if structure.imputed_levels else Sampler


def bind_imputation(options: Impute, dataset: Dataset) -> Completing:
    """Return the strategy, or refuse data that it cannot impute. Nothing is drawn yet."""
    variables = variables_of(options, dataset)
    if refusal := against_imputing(variables, dataset):
        raise MamissError(refusal)
    return imputation_of(variables, dataset)


def variables_of(options: Impute, dataset: Dataset) -> Variables:
    """Return the variables that the imputer works on, in the rows that the fit may use."""
    table = dataset.completions[0] if dataset.completions else dataset.table
    return Variables(
        table.take(dataset.used),
        dataset.covariates,
        dataset.coding,
        dataset.model,
        dataset.response,
        options,
        dataset.design.structure.imputed_levels,
    )


def imputation_of(variables: Variables, dataset: Dataset) -> Completing:
    """Return the strategy for variables that nothing keeps from being imputed."""
    common: dict[str, Any] = {
        "name": "complete",
        "reach": "all",
        "prediction": "fill",
        "assumption": _ASSUMPTION,
        "variables": variables,
    }
    if dataset.completions:
        count = len(dataset.completions)
        return Supplied(
            **common,
            table=dataset.table.take(dataset.used),
            label=f"impute (yours, m={count})",
            count=count,
            completions=tuple(table.take(dataset.used) for table in dataset.completions),
        )
    variables.check_options()
    table, options = variables.table, variables.options
    if not table.missing.any():
        return Imputing(**common, table=table, label="none")
    method = options.method if isinstance(options.method, str) else "yours"
    count = options.m or (1 if method == "knn" else _DEFAULT_COUNT)
    return Imputing(
        **common,
        table=table,
        label=f"impute ({method}, m={count})",
        count=count,
        classic=None if method in ("smc", "yours") else Classic.learn(variables),
        fills_response=_fills_response(variables, dataset),
        doubtful_terms=doubtful_terms(dataset.design) if method == "smc" else (),
    )


def _refuse_empty(table: Table) -> None:
    """Refuse a resample that has lost every value of a variable."""
    if refusal := never_observed(table):
        raise MamissError(refusal)


def _fills_response(variables: Variables, dataset: Dataset) -> bool:
    """Return whether missing responses are drawn, and their rows fitted.

    A fit with effects needs no help from the imputer's assumptions, unless people drop out.
    """
    if variables.options.method != "smc":
        return True
    design, model = dataset.design, dataset.model
    if not model.capabilities.imputes_response:
        return False
    if variables.auxiliary or variables.options.shift or not design.structure.fits_levels:
        return True
    return has_unusual_leavers(design, model)
