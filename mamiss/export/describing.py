"""The description of a fit's terms that an exported file holds, which `terms` reads back.

A *variable* is a column of the data, or is derived from others, as a lag is. A *factor* is some
code on variables, such as ``np.log(x)``, and a *term* is a product of factors. The fit identifies a
factor by its `Atom`, and the file by its position in a list.

A file holds no Python, so code is translated into a tree of fixed operations. Each translation is
run on the fit's own rows, and by `checking` on generated ones. The export is refused unless it
gives the values of the fit's own code.

The file has a dummy for every level of a categorical factor, where the fit has contrasts. So the
*file's columns* differ from the *design's columns*, and `DescribedTerms.contrasts` links the two.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..design.dataset import Dataset
from ..design.gaps.regions import Region
from ..design.ranges import fitted_ranges
from ..exceptions import MamissError
from ..formula.code.expression import Expression, rows_that_differ
from ..formula.code.recipes import Recipe
from ..formula.factor_columns import atoms_of, factor_columns, term_contrasts
from ..formula.grammar.terms import Atom, term_name
from ..formula.portable.translation import Untranslatable, translate
from ..formula.portable.vocabulary import columns_in, evaluate_constant, literal
from ..intake.variables import FEW_LABELS, Table, Variable, find_levels, read_table
from .checking import TRANSLATION_TOLERANCE, Disagreement, check_derived_variable, check_factor
from .terms import (
    StoredFactor,
    VariableReader,
    derive_variable,
    evaluate_where_observed,
    read_column,
    variable_of,
)
from .times import describe_time_type

# Labels with fewer rows each than this round figure, on average, could be people's names.
_MIN_ROWS_PER_LABEL = 5

_DIFFERENT_VALUES = "the file's operations give it other values than it had in the fit"


def _unexportable_error(label: str, cause: str) -> MamissError:
    return MamissError(
        f"{label!r} cannot be exported: {cause}. A file holds no code, but only a fixed set of "
        "operations. Store the term as a column of the data, and fit again; or write it with "
        "arithmetic, comparisons, np.log and the like, center, poly, bs or C."
    )


def _refuse_disagreement(label: str, disagreement: Disagreement | None) -> None:
    if disagreement is not None:
        raise _unexportable_error(label, disagreement.description)


def _translate_or_refuse(
    label: str, expression: Expression | None, nullable_booleans: Collection[str] = ()
) -> Any:
    """Return an expression as a tree of the file's operations."""
    if expression is None:
        raise _unexportable_error(label, "it depends on other rows, or comes from outside the data")
    try:
        return translate(expression, nullable_booleans)
    except Untranslatable as error:
        raise _unexportable_error(label, f"the file has no counterpart of {error}") from None


def describe_levels(label: str, levels: Any) -> Any:
    """Return some levels as a file holds them. An error names their variable by its `label`."""
    levels = list(levels)
    try:
        tree = literal(levels)
        positions = find_levels(evaluate_constant(tree), levels, label)
        if not np.array_equal(positions, np.arange(len(levels))):
            raise ValueError("some would not be recognised in a file")
    except (TypeError, ValueError) as error:
        raise MamissError(
            f"The levels of {label!r} cannot be exported: {error}. Convert them with "
            ".astype(str), and fit again."
        ) from None
    return tree


def _describe_region(region: Region) -> dict[str, Any]:
    """Return the entry for one kind of row that the fit left out."""
    if region.fitted_range is None:
        levels = describe_levels(region.variable, region.levels)
        return {"variable": region.variable, "levels": levels}
    return {"variable": region.variable, "range": list(region.fitted_range), "lacks": region.lacks}


class DescribedTerms:
    """Some terms of a fit and its offsets, described for a file.

    Parameters
    ----------
    dataset : Dataset
        The fit's data and formula.
    terms : sequence of int
        The positions in the formula of the terms that the file is to hold.
    with_ranges : bool
        Whether each numeric variable records its fitted range, to which a flexible fit clips it.

    Attributes
    ----------
    terms : list of int
        As above. A term's position in this list is its position in the file.
    content : dict
        The file's entries for the variables, factors, terms and offsets, and for any kinds of row
        that the fit left out.
    """

    def __init__(self, dataset: Dataset, terms: Sequence[int], with_ranges: bool = False) -> None:
        self._dataset = dataset
        self.terms = list(terms)
        atoms = atoms_of(dataset.coding, self.terms)
        self._position_of_atom = {atom: position for position, atom in enumerate(atoms)}

        self._variable_entries: dict[str, dict[str, Any]] = {}
        self._add_covariates(atoms, with_ranges)

        fitted_rows = _fitted_rows(dataset)
        self._factor_entries = [self._describe_factor(atom, fitted_rows) for atom in atoms]
        self.content = self._collect_content()

    @property
    def _covariates(self) -> Sequence[Variable]:
        return self._dataset.table.variables[: self._dataset.n_covariates]

    def factor_positions(self, atoms: Sequence[Atom]) -> list[int]:
        """Return the positions of some factors in the file."""
        return [self._position_of_atom[atom] for atom in atoms]

    def _collect_content(self) -> dict[str, Any]:
        formula = self._dataset.coding.formula
        term_entries = []
        for term in self.terms:
            atoms = formula.terms[term]
            term_entries.append({"name": term_name(atoms), "factors": self.factor_positions(atoms)})

        covariate_names = [variable.name for variable in self._covariates]
        content: dict[str, Any] = {
            "variables": list(self._variable_entries.values()),
            "inputs": [name for name in covariate_names if name in self._variable_entries],
            "factors": self._factor_entries,
            "terms": term_entries,
            "offsets": self.factor_positions(formula.offsets),
        }
        if self._dataset.unfitted_regions:
            content["unfitted"] = [
                _describe_region(region) for region in self._dataset.unfitted_regions
            ]
        return content

    # Variables

    def _add_covariates(self, atoms: Sequence[Atom], with_ranges: bool) -> None:
        """Add the entries of the covariates that these factors, or the left-out rows, depend on."""
        dataset = self._dataset
        coding = dataset.coding
        # Both of these go by the positions among the covariates.
        factor_sources = {j for atom in atoms for j in coding.factors[atom].sources}
        ranges = fitted_ranges(dataset) if with_ranges else {}
        region_names = {
            name for region in dataset.unfitted_regions for name in (region.variable, region.lacks)
        }

        for j, variable in enumerate(self._covariates):
            is_read = j in factor_sources or variable.name in region_names
            # New rows may be an array if the fit's data were one, and then need all its columns.
            if is_read or coding.formula.ordered:
                self._add_variable(variable)
            if not is_read:
                continue

            entry = self._variable_entries[variable.name]
            # Code such as I(g == "a") would accept a misspelt label in silence. With the levels in
            # the file, it gets a warning.
            is_compared_label = j in coding.compared_variables and entry["type"] == "label"
            if is_compared_label and _has_few_labels(variable, dataset.table.values[:, j]):
                entry["levels"] = describe_levels(variable.name, variable.levels or ())

            if j in ranges:
                entry["range"] = list(ranges[j])

    def _add_variable(self, variable: Variable) -> None:
        """Add a variable's entry, after those of any variables from which it is derived."""
        name = variable.name
        if name in self._variable_entries:
            return

        entry = describe_variable(variable)
        recipe = self._dataset.recipes.get(name)
        if recipe is not None:
            expression = recipe.expression if recipe.window is None else recipe.window.expression
            entry["code"] = _translate_or_refuse(name, expression, _nullable_booleans(recipe))
            entry["sees_gaps"] = recipe.sees_gaps

            source_names = columns_in(entry["code"])
            sources = read_table(self._dataset.frame, source_names, "The model", checked=False)
            for source in sources.variables:
                self._add_variable(source)
            self._check_derived_variable(entry)

        self._variable_entries[name] = entry

    def _read_as_stored(self, frame: pd.DataFrame, name: str) -> pd.Series:
        """Return a frame's column as the reader of the file will see it."""
        return read_column(frame, variable_of(self._variable_entries[name]))

    def _check_derived_variable(self, entry: dict[str, Any]) -> None:
        """Refuse a derived variable whose entry does not give the values that it had in the fit."""
        frame = self._dataset.frame
        name = entry["name"]
        try:
            with np.errstate(all="ignore"):
                values = derive_variable(entry, partial(self._read_as_stored, frame))
            is_faithful = not rows_that_differ(frame[name], values, TRANSLATION_TOLERANCE).any()
        except Exception:  # whatever fails here would fail on new rows too
            is_faithful = False
        if not is_faithful:
            raise _unexportable_error(name, _DIFFERENT_VALUES)

        entries = self._variable_entries | {name: entry}
        _refuse_disagreement(name, check_derived_variable(name, entries, self._dataset))

    # Factors

    def _describe_factor(self, atom: Atom, fitted_rows: Table) -> dict[str, Any]:
        """Return a factor's entry, after checking that it gives the fit's values in these rows."""
        coding = self._dataset.coding
        factor = coding.factors[atom]
        is_categorical = atom in coding.levels
        if not factor.rowwise:
            raise MamissError(
                f"{atom.label!r} cannot be exported: its value in one row depends on the other "
                "rows. Use center() or standardize(), or add it to the data as a column."
            )

        code = ["column", fitted_rows.variables[factor.sources[0]].name]
        if factor.expression is not None:
            code = _translate_or_refuse(atom.label, factor.expression)
        elif not is_categorical:  # a plain numeric variable, which needs no check
            return {"label": atom.label, "width": 1, "code": code}

        every_row = np.ones(len(fitted_rows.values), dtype=bool)
        sources = pd.DataFrame(
            {
                fitted_rows.variables[j].name: fitted_rows.series(j, every_row)
                for j in factor.sources
            }
        )
        read_variable = partial(self._read_as_stored, sources)
        fitted_columns = factor_columns(coding, atom, fitted_rows)

        entry = {"label": atom.label, "width": fitted_columns.shape[1], "code": code}
        if is_categorical:
            try:
                levels, dummy_of_level = _match_levels(code, read_variable, fitted_columns)
            except Exception as error:  # whatever fails here would fail on new rows too
                cause = "the file's operations cannot compute it"
                raise _unexportable_error(atom.label, cause) from error
            entry["values"] = describe_levels(atom.label, levels)
            entry["codes"] = dummy_of_level

        _check_factor(entry, read_variable, fitted_columns)
        if factor.expression is not None:
            disagreement = check_factor(
                entry,
                fitted_rows,
                fitted_columns,
                factor.sources,
                columns_by_fit=partial(factor_columns, coding, atom),
                read_as_stored=self._read_as_stored,
            )
            _refuse_disagreement(atom.label, disagreement)
        return entry

    # Terms

    def contrasts(self, term: int) -> Floats:
        """Return the matrix C that turns a term's columns in the file into those of the design.

        It has shape (n_file_columns, n_design_columns). The design's columns are the file's times
        C, so the design's coefficients b become ``C @ b`` in the file.
        """
        coding = self._dataset.coding
        atoms = coding.formula.terms[term]
        widths = [self._factor_entries[f]["width"] for f in self.factor_positions(atoms)]
        return term_contrasts(coding, term, widths)


def _fitted_rows(dataset: Dataset) -> Table:
    """Return the rows that the fit used, once for each of the user's own imputations if any."""
    tables = dataset.completions or (dataset.table,)
    values = np.vstack([table.values[dataset.used_rows] for table in tables])
    return Table(dataset.table.variables, values, pd.RangeIndex(len(values)))


def _nullable_booleans(recipe: Recipe) -> list[str]:
    """Return the booleans whose gaps a derived variable's code sees as ``pd.NA``."""
    if not recipe.sees_gaps:
        return []
    booleans = [variable for variable in recipe.inputs if variable.kind == "boolean"]
    # In a column of objects a gap is NaN, which pandas takes for false.
    return [variable.name for variable in booleans if variable.dtype is None]


def describe_variable(variable: Variable) -> dict[str, Any]:
    """Return the entry that says how a variable's column is read."""
    entry: dict[str, Any] = {"name": variable.name, "type": _stored_type(variable)}
    if entry["type"] == "ordered":
        entry["levels"] = describe_levels(variable.name, variable.levels)
    if variable.time_type is not None:
        entry["times"] = describe_time_type(variable.name, variable.time_type)
    return entry


def _stored_type(variable: Variable) -> str:
    """Return the name that a file gives to a variable's type."""
    if variable.levels is None:
        return "single" if variable.dtype == np.float32 else "number"
    if variable.kind in ("boolean", "date"):
        return variable.kind
    if variable.ordered:
        return "ordered"
    return "label"


def _has_few_labels(variable: Variable, codes: Floats) -> bool:
    """Return whether a variable has too few distinct labels for them to be people's names."""
    n_levels = len(variable.levels or ())
    n_observed = np.count_nonzero(~np.isnan(codes))
    return n_levels <= min(FEW_LABELS, n_observed / _MIN_ROWS_PER_LABEL)


def _match_levels(
    code: Any, read_variable: VariableReader, fitted_dummies: Floats
) -> tuple[list[Any], list[int]]:
    """Return the values that a categorical factor's code gives, and the fit's dummy for each.

    The translated code may name the levels in its own way, as when it gives an interval's position
    in place of its label. So each value is matched with the dummy of the first row that has it. The
    results are in the order of the dummies.
    """
    with np.errstate(all="ignore"):
        values, is_evaluated = evaluate_where_observed(code, read_variable)
    dummies = fitted_dummies[is_evaluated]
    has_level = ~np.any(np.isnan(dummies), axis=1)
    dummy_of_row = dummies[has_level].argmax(axis=1)

    value_codes, distinct_values = pd.factorize(values[has_level])
    _, first_rows = np.unique(value_codes, return_index=True)
    dummy_of_value = dummy_of_row[first_rows]

    order = np.argsort(dummy_of_value, kind="stable")
    return distinct_values[order].tolist(), dummy_of_value[order].tolist()


def _check_factor(
    entry: dict[str, Any], read_variable: VariableReader, fitted_columns: Floats
) -> None:
    """Refuse a factor whose entry does not give the columns that it had in the fit."""
    try:
        columns = StoredFactor.from_entry(entry).evaluate(read_variable).columns
        is_faithful = not rows_that_differ(fitted_columns, columns, TRANSLATION_TOLERANCE).any()
    except MamissError:
        is_faithful = False
    if not is_faithful:
        raise _unexportable_error(entry["label"], _DIFFERENT_VALUES)
