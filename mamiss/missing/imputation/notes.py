"""What a summary says, and a fit warns of, after imputation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Floats, standardize
from ...checks import listing
from ...design.dataset import Dataset
from ...design.matrix import Design, varying
from ...fitting.algebra import independent
from ...formula.grammar.terms import Atom, term_name
from ...intake.variables import Table
from ..sample import DoubtfulTerm
from .classic.run import Classic
from .compatible.chain import Chain
from .domains import heap, skewness
from .features import is_bare
from .variables import Variables

SINGLE = (
    "Single imputation understates standard errors and, as the response helps to predict the "
    "gaps, can overstate effects. Use Impute('smc', m=20)."
)
_DRAW = "An imputer must draw at random (for IterativeImputer, sample_posterior=True)."


def doubtful_slopes(doubts: Sequence[DoubtfulTerm], dataset: Dataset) -> Iterator[str]:
    """Yield a remark on the terms whose slopes the imputer may have invented."""
    terms = [term_name(dataset.coding.formula.terms[doubt.term]) for doubt in doubts]
    if terms:
        yield (
            f"Most rows lack {listing(terms)}, and imputing so much can invent a slope. So "
            "calibrated errors include the distance from the slope in the rows that have it."
        )


def without_draws(variables: Variables, tables: Sequence[Table]) -> Iterator[str]:
    """Warnings of several imputations that are not random draws."""
    options: dict[str, object] = getattr(variables.options.method, "get_params", dict)()
    if all(np.array_equal(t.values, tables[0].values, equal_nan=True) for t in tables[1:]):
        yield f"All imputations are the same, so the standard errors ignore the gaps. {_DRAW}"
    elif any(key.endswith("sample_posterior") and not value for key, value in options.items()):
        yield f"Your imputer fills in predictions, so the standard errors are too small. {_DRAW}"


def never_together(table: Table) -> Iterator[str]:
    gaps = np.flatnonzero(table.missing.any(axis=0))
    seen = (~table.missing[:, gaps]).astype(np.float32)
    apart = np.argwhere(np.triu(seen.T @ seen == 0, 1))
    if len(apart):
        pairs = [" and ".join(table.variables[j].name for j in gaps[pair]) for pair in apart]
        yield (
            f"Never observed together: {listing(pairs, 3)}. The data say nothing of how "
            "they are related, so coefficients that hold one of them fixed rest on the "
            "imputer's assumption."
        )


def unsettled(chain: Chain, table: Table) -> Iterator[str]:
    if chain.slowest:
        yield (
            f"The imputer has not settled in {chain.sweeps:,} sweeps: successive imputations of "
            f"{listing(table.variables[j].name for j in chain.slowest)} are correlated up to "
            f"{chain.autocorrelation:.2f}. So an estimate that rests almost wholly on them has no "
            "calibrated error or interval. The data say very little about those gaps. Remove the "
            "variables with most gaps, or one of any that nearly repeat each other."
        )


def extrapolated(variables: Variables, tables: Sequence[Table]) -> Iterator[str]:
    """One row far out in every data set can decide a slope."""
    table = variables.table
    for j in np.flatnonzero(table.missing[:, : variables.covariates].any(axis=0)).tolist():
        column, rows = table.values[:, j], np.flatnonzero(table.missing[:, j])
        low, high = np.nanmin(column), np.nanmax(column)
        usual = np.median([completed.values[rows, j] for completed in tables], axis=0)
        beyond = np.maximum(low - usual, usual - high)
        readers = (f for f in variables.coding.factors.values() if j in f.sources)
        if (
            len(tables) > 2
            and beyond.max() > (high - low) / 2
            and any(f.expression is None for f in readers)
        ):
            worst = int(np.argmax(beyond))
            yield (
                f"In row {listing(table.index[rows[[worst]]])}, {variables.names[j]!r} is "
                f"imputed near {usual[worst]:.4g}, far outside its observed range of {low:.4g} to "
                f"{high:.4g}. Such a row can decide a slope. If the value cannot be "
                "true, give Impute(bounds=...), or transform the response or this variable."
            )


def imputer_remarks(
    variables: Variables,
    dataset: Dataset,
    chain: Chain | None,
    classic: Classic | None,
) -> Iterator[str]:
    options = variables.options
    incomplete = [
        n for n, gaps in zip(variables.names, variables.table.missing.T, strict=True) if gaps.any()
    ]
    if derived := [name for name in incomplete if name in dataset.recipes]:
        yield (
            f"{listing(derived, 3)} is computed once from the observed data. Its gaps, such as the "
            "first row of a lag, are imputed as those of a variable of its own."
        )
    if options.shift:
        moves = ", ".join(f"{name} by {amount:g}" for name, amount in options.shift.items())
        yield f"The imputed values are shifted, to depart from missing at random: {moves}."
    if chain is not None:
        yield from _models(chain, variables.names)
    if options.method == "smc":
        kept = [
            f"{variables.names[r.child]} of {', '.join(variables.names[j] for j in r.parents)}"
            for r in variables.relations
        ]
        if kept:
            yield f"Kept as exact functions of other columns: {listing(kept)}."
    elif reasons := list(_known_biases(variables, dataset.design, classic)):
        name = f"Impute({options.method!r})" if isinstance(options.method, str) else "Your imputer"
        yield (
            f"{name} does not use the model being fitted, and is likely to be biased here: "
            f"{'; '.join(reasons)}. Use Impute('smc')."
        )


def _models(chain: Chain, names: Sequence[str]) -> Iterator[str]:
    """Yield remarks on the form that the imputer's models took."""
    kinds: dict[str, list[str]] = {}
    for j, how in chain.how.items():
        kinds.setdefault(how, []).append(names[j])
    if kinds:
        drawn = "; ".join(f"{listing(variables, 8)} {how}" for how, variables in kinds.items())
        yield f"The imputer draws {drawn}."
    if chain.extras:
        yield f"The imputer's models allow for {'; '.join(chain.extras)}."


def _known_biases(variables: Variables, design: Design, classic: Classic | None) -> Iterator[str]:
    can = variables.model.capabilities
    table, method, coding = variables.table, variables.options.method, variables.coding
    incomplete = np.flatnonzero(table.missing[:, : variables.covariates].any(axis=0)).tolist()
    curved = [
        term_name(term)
        for t in np.flatnonzero(design.term_gaps)
        if len(term := coding.formula.terms[t]) > 1
        or not (is_bare(variables, term[0]) or _imputed_as_written(variables, classic, term[0]))
    ]
    if curved:
        yield f"it pulls the coefficients of {listing(curved, 3)} towards zero"
    if variables.relations:
        children = (variables.names[r.child] for r in variables.relations)
        yield f"it does not keep {listing(children)} exact"
    plain = {
        coding.factors[t[0]].sources[0]
        for t in coding.formula.terms
        if len(t) == 1 and is_bare(variables, t[0])
    }
    odd = [
        variables.names[j]
        for j in incomplete
        if (variables.domains[j].support is not None and method not in ("glm", "gam"))
        or (j in plain and not variables.domains[j].unordered and _lopsided(table.values[:, j]))
    ]
    if odd:
        yield f"the values of {listing(odd, 3)} are far from normal"
    if incomplete and varying(
        np.nan_to_num(design.offset), design.var_weights, design.structure.sample_weights
    ):
        yield "it allows only roughly for weights, trials and offsets"
    elif incomplete and not (can.by_moments or can.weights_are_trials):
        yield "it takes the response to be linear in the covariates"


def _lopsided(column: Floats) -> bool:
    return abs(skewness(column)) > 1 or heap(column) is not None


def _imputed_as_written(variables: Variables, classic: Classic | None, atom: Atom) -> bool:
    """Whether a term is linear in whatever the imputer draws."""
    factor = variables.coding.factors[atom]
    if classic is not None and any(factor is known for known, _ in classic.imputed_through):
        return True
    rows = np.flatnonzero(factor.observed(variables.table))[:200]
    values, inputs = factor.evaluate(variables.table.take(rows)), variables.table.values[rows]
    if values.levels is not None:
        return False
    drawn = [
        inputs[:, j] if classic is None else classic.slots[j].encode(inputs[:, j])
        for j in factor.sources
    ]
    known = standardize(np.column_stack([*drawn, values.data]))[0]
    return not independent(known, np.zeros(known.shape[1]) + 1e-4)[len(drawn) :].any()
