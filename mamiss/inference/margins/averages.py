"""The variables that margins can set, and the pooling of margins over data sets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import check_choice, listing
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...exceptions import MamissError
from ...fitting.effects.absorber import Absorber
from ...fitting.parameters import labelled
from ...formula.grammar.terms import Atom
from ...intake.variables import Table, Variable
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ..errors.calibrated import Calibrated
from ..errors.pooling import Estimator, Pooled
from ..identification.identified import Identification
from ..identification.null_space import causes_of
from ..prediction.effects import Effects
from .rows import Margin, MarginRows, centre, defined
from .subsets import read_subset

# Differences and absorbed effects leave this share of a gradient's largest part in the others.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Unestimable:
    """The `margins` (q,) that the data cannot estimate, and the `causes`."""

    margins: Mask
    causes: list[str]


class Margins:
    """The rows and variables of a fit, ready to be set and averaged.

    Attributes
    ----------
    rows : for each data set, those on which every term with a coefficient is observed.
    variables : the places, by name, of the variables that those terms read.
    settable : those, and the variables of the offsets.
    derivative : what takes the place of the exact derivative, if that is too rough to use.
    subset : the rows that the user picks. The others stay, with a share of zero, since they may
        hold a level to compare with.
    identification : what the fit cannot estimate; None if it is penalised, and so lacks nothing.
    warnings : of rows that were left out of the average.
    """

    derivative: Callable[[int, Sequence[Atom], Any], Margin] | None = None

    def __init__(
        self,
        setup: Setup,
        inference: Estimator,
        subset: Any = None,
        identification: Identification | None = None,
    ) -> None:
        self.setup, self.inference, self.coding = setup, inference, setup.dataset.coding
        self.identification = identification
        completed = [estimate.sample.completed for estimate in inference.estimates]
        self.subset = read_subset(setup.dataset, subset, completed)
        self.warnings = list(self.subset.warnings)
        self.terms = self._moved_terms = self._terms()
        if identification is not None:  # a term that was removed must move too, to be checked
            self._moved_terms = np.union1d(self.terms, identification.null_space.terms)
        self._extra, self._given = _option_variables(setup.dataset)
        self.rows = list(map(self._rows, inference.estimates, self.subset.chosen))
        self.atoms = list(
            dict.fromkeys(a for t in self.terms for a in self.coding.formula.terms[t])
        )
        places = sorted({j for atom in self.atoms for j in self.coding.factors[atom].sources})
        constant = [self.coding.factors[atom].sources[0] for atom in self.coding.formula.constant]
        self.known = self.rows[0].table.variables
        self.variables = {self.known[j].name: j for j in places if j not in constant}
        offsets = [j for a in self.coding.formula.offsets for j in self.coding.factors[a].sources]
        offsets += [j for j, _ in self._given]
        self.settable = self.variables | {self.known[j].name: j for j in offsets}

    def _terms(self) -> Ints:
        return np.unique(self.setup.plan.space.term_of[self.inference.covered])

    def _coefficients(self, estimate: Any) -> Floats:
        return self.setup.dataset.layout.matrix(estimate.params)

    def _in_parameters(self, gradients: Floats) -> Floats:
        """From those in the columns' coefficients."""
        return self.setup.dataset.layout.gradients(gradients)

    @property
    def responses(self) -> tuple[Any, ...]:
        """The levels of the response, if each has its own margins."""
        return self.setup.plan.model.response_scale.columns

    def index(self, names: Sequence[str]) -> pd.Index:
        """Of pooled margins that have these names."""
        levels = [level for level in self.responses for _ in names]
        return labelled([*names] * max(len(self.responses), 1), levels or None)

    def _rows(self, estimate: Estimate, chosen: Mask) -> MarginRows:
        design, rows = estimate.sample.design, np.sort(estimate.fits.problem.rows)
        whole: Mask = design.observed[:, self._moved_terms].all(axis=1)
        chosen = chosen & ~self._in_unseen_cells(design, chosen)
        return self._of(estimate, rows[whole[design.pattern[rows]]], chosen)

    def _in_unseen_cells(self, design: Design, chosen: Mask) -> Mask:
        """Return (n,) the rows that were imputed into a cell of which the data say nothing."""
        assert self.identification is not None
        unseen = np.zeros(len(design.X), dtype=bool)
        for relation in self.identification.aliasing.of_imputed_cells:
            broken = relation.broken_by(design.X, design.structure.effects) & chosen
            unseen |= broken
            warning = f"The effects leave out some imputed rows, since {relation.cause}."
            if broken.any() and warning not in self.warnings:
                self.warnings.append(warning)
        return unseen

    def _of(self, estimate: Any, rows: Ints, chosen: Mask) -> MarginRows:
        dataset, sample, model = self.setup.dataset, estimate.sample, self.setup.plan.model
        design = sample.design
        table = (
            dataset.table.take(dataset.used[rows])
            if sample.completed is None
            else sample.completed.take(rows)
        )
        if self._extra:
            more = [values[dataset.used[rows]] for values in self._extra.values()]
            variables = (*table.variables, *(Variable(name, "number") for name in self._extra))
            table = Table(variables, np.column_stack([table.values, *more]), table.index)
        design, structure = design.take(rows), design.structure.take(rows)
        # A binomial row stands for its trials; other var_weights only say how precise it is.
        trials = design.var_weights if model.capabilities.weights_are_trials else 1.0
        shares = sample.row_weights[rows] * trials
        shares = shares * (1.0 if structure.sample_weights is None else structure.sample_weights)
        offset, taken = design.offset, np.zeros(())
        if structure.effects is not None and (effects := Effects.of([estimate])) is not None:
            offset = offset + structure.effects.spread(effects.values)
            weights = (
                shares
                * design.var_weights
                * model.link.slope(design.X @ self._coefficients(estimate) + offset)
            )
            taken = structure.effects.spread(
                Absorber(structure.effects, weights).solve(design.X.T)
            ).T
        shares = shares * chosen[rows]
        if not shares.any():
            raise MamissError(
                "subset has no row that the effects are averaged over: one that was fitted, and "
                "has every term. Check its condition, and diagnostics['rows_left_out']. If its "
                "rows have gaps, use missing='impute'."
            )
        return MarginRows(
            self.coding,
            model.link,
            self._coefficients(estimate),
            self._moved_terms,
            table,
            design.X,
            shares / shares.sum(),
            offset,
            self._given,
            taken,
        )

    def pooled(
        self, margins: Callable[[MarginRows], Iterable[Margin]], rows: Sequence[MarginRows]
    ) -> tuple[Pooled, Unestimable]:
        """Pool some margins over the data sets, whose `rows` these are.

        If the response has levels, all the margins of the first come first. Those that the data
        cannot estimate are NaN.
        """
        values, gradients = self._evaluated(margins, rows)
        unestimable = self._unestimable(gradients, rows[0])
        pooled = self._with_errors(margins, rows, values, gradients)
        return pooled.without(unestimable.margins), unestimable

    def _unestimable(self, gradients: Floats, rows: MarginRows) -> Unestimable:
        if self.identification is None or not self.identification.null_space.relations:
            return Unestimable(np.zeros(gradients.shape[1], dtype=bool), [])
        null_space = self.identification.null_space
        sizes = np.abs(rows.X).max(axis=0)[self.setup.dataset.layout.columns]
        relative = np.abs(gradients) / np.where(sizes > 0, sizes, 1.0)
        is_rounding = relative < _ROUNDING * relative.max(axis=2, keepdims=True)
        changed = np.any([null_space.changes(each) for each in gradients * ~is_rounding], axis=0)
        return Unestimable(changed.any(axis=1), causes_of(null_space.relations, changed))

    def _with_errors(
        self,
        margins: Callable[[MarginRows], Iterable[Margin]],
        rows: Sequence[MarginRows],
        values: Floats,
        gradients: Floats,
    ) -> Pooled:
        inference = self.inference
        # Absorbed effects would change with the coefficients, so the gradients serve there.
        if not isinstance(inference, Calibrated) or self.setup.dataset.effects:
            return inference.functions(values, gradients)
        at_union = [
            replace(own, params=self._coefficients(union))
            for own, union in zip(rows, inference.union.estimates, strict=True)
        ]
        union_values, gradients = self._evaluated(margins, at_union)
        union = inference.union.functions(union_values, gradients)
        return inference.corrected(values.mean(axis=0), union, gradients.mean(axis=0))

    def _evaluated(
        self, margins: Callable[[MarginRows], Iterable[Margin]], rows: Iterable[MarginRows]
    ) -> tuple[Floats, Floats]:
        """Return the margins (m, q) of m data sets, and their gradients (m, q, p)."""
        each = (zip(*margins(sample), strict=True) for sample in rows)
        values, gradients = map(np.array, zip(*each, strict=True))
        gradients = self._in_parameters(gradients)
        if values.ndim > 2:  # with several predictors, a margin has an axis for the values
            values = values.swapaxes(1, 2).reshape(len(values), -1)
            gradients = gradients.swapaxes(1, 2).reshape(*values.shape, -1)
        return values, gradients

    def place(self, name: Any, option: str) -> int:
        places = self.settable if option == "at" else self.variables
        recipes = self.setup.dataset.recipes
        made = [
            variable
            for variable in places
            if variable in recipes and name in recipes[variable].sources
        ]
        if len(made) == 1 and name not in places and option != "at":  # as span in span.dt.days
            name = made[0]
        check_choice(f"variable in {option},", name, places)
        return places[name]

    def weight(self, j: int) -> float:
        """That of the candidates which have the variable."""
        readers = set(self.readers(j))
        terms = [t for t, term in enumerate(self.coding.formula.terms) if readers & set(term)]
        each = (
            e.weighting.weights @ e.terms[:, terms].any(axis=1) for e in self.inference.estimates
        )
        return min(float(np.mean(list(each))), 1.0)

    def readers(self, j: int) -> list[Atom]:
        return [atom for atom in self.atoms if j in self.coding.factors[atom].sources]

    def categorical(self, j: int) -> Atom | None:
        """The factor that takes this variable's values as its levels, if there is one."""
        for atom in self.readers(j):
            code = self.coding.factors[atom].expression
            plain = code is None or code.bare or self.known[j].name in code.boxed
            if plain and atom in self.coding.levels:
                return atom
        return None

    def levels(self, j: int) -> dict[str, float] | None:
        """A categorical's values by label, the reference first; None for a number."""
        atom, variable, table = self.categorical(j), self.known[j], self.rows[0].table
        if atom is None and variable.levels is None:
            return None
        values, first = np.unique(table.values[:, j], return_index=True)
        values, first = values[~np.isnan(values)], first[~np.isnan(values)]
        if atom is None:
            assert variable.levels is not None
            return {str(variable.levels[int(value)]): value for value in values}
        codes = self.coding.codes(atom, self.coding.factors[atom].evaluate(table.take(first)))
        order = np.lexsort((codes, codes != self.coding.reference(atom)))
        return {str(self.coding.levels[atom][codes[i]]): values[i] for i in order}

    def set(self, at: Any) -> list[MarginRows]:
        """Each data set at the values of the user's `at`."""
        if at is None or (isinstance(at, str) and at == "overall"):
            return self.rows
        if isinstance(at, Mapping):
            values = {self.place(name, "at"): value for name, value in at.items()}
            values = {j: self._value(j, value) for j, value in values.items()}
            return [defined(rows.at(values), "at") for rows in self.rows]
        check_choice("at", at, ("overall", "mean", "median"), ", or a dict such as {'age': 40}")
        numbers = [j for j in self.settable.values() if self.levels(j) is None]
        return [
            replace(defined(rows.at({j: centre(rows, j, at) for j in numbers}), "at"), typical=True)
            for rows in self.rows
        ]

    def _value(self, j: int, value: Any) -> float:
        name, levels = self.known[j].name, self.levels(j)
        if levels is None:
            if isinstance(value, Real) and np.isfinite(float(value)):
                return float(value)
            raise MamissError(f"at must give one number for {name!r}, not {value!r}.")
        if str(value) in levels:
            return levels[str(value)]
        if self.known[j].levels is None and isinstance(value, Real) and value in levels.values():
            return float(value)
        raise MamissError(f"at must give one level of {name!r}, not {value!r}: {listing(levels)}.")


def _option_variables(
    dataset: Dataset,
) -> tuple[dict[str, Floats], list[tuple[int, Callable[[Floats], Floats]]]]:
    """Those of `offset=` and `exposure=` that the table lacks, and the places of all."""
    names, extra, given = [v.name for v in dataset.table.variables], {}, list[Any]()
    for option, scale in (("offset", np.asarray), ("exposure", np.log)):
        value = getattr(dataset.options, option)
        values = dataset.source.numbers(value, option)
        if values is None:
            continue
        name = value if isinstance(value, str) else option
        if not (isinstance(value, str) and name in names):
            name += "=" * (name in names)
            names.append(name)
            extra[name] = values
        given.append((names.index(name), scale))
    return extra, given
