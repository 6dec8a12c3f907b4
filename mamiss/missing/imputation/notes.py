"""The warnings that a fit gives after imputation, and the remarks that its summary adds.

Each function yields whole sentences for the user, and nothing if it has nothing to say. A *gap* is
a missing value, and `completed` holds the completed data sets. The default imputer, ``"smc"``, is a
Gibbs sampler whose run is described by a `Chain`. The other built-in ones are the *classic*
imputers, which do not use the model that is being fitted.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Floats, standardize
from ...checks import listing
from ...design.dataset import Dataset
from ...design.matrix import Design, varying_row_predictors
from ...fitting.algebra import independent
from ...formula.grammar.terms import Atom, term_name
from ...intake.variables import Table
from ..sample import DoubtfulTerm
from .classic.run import ClassicImputer
from .compatible.chain import Chain
from .domains import heap, skewness
from .features import is_bare
from .options import imputer_name
from .variables import Variables

SINGLE_IMPUTATION_REMARK = (
    "Single imputation understates standard errors and, as the response helps to predict the "
    "gaps, can overstate effects. Use Impute('smc', m=20)."
)
_MUST_DRAW = "An imputer must draw at random (for IterativeImputer, sample_posterior=True)."

# With fewer data sets, the median of a gap's imputations could be moved by one wild draw.
_MIN_SETS_FOR_MEDIAN = 3
# A number with more skewness than this is called far from normal. It is the usual rule of thumb.
_MAX_NORMAL_SKEWNESS = 1
# Whether a term is linear in its variables is judged on this many rows, a round figure. It is, if
# they leave no more of its standardised column than this length, which is a margin for rounding.
_ROWS_TO_JUDGE_LINEARITY = 200
_LINEARITY_TOLERANCE = 1e-4


def warn_if_not_random(variables: Variables, completed: Sequence[Table]) -> Iterator[str]:
    """Yield a warning if the several imputations are not random draws."""
    method = variables.options.method
    settings = method.get_params() if hasattr(method, "get_params") else {}

    first = completed[0].values
    if all(np.array_equal(table.values, first, equal_nan=True) for table in completed[1:]):
        yield f"All imputations are the same, so the standard errors ignore the gaps. {_MUST_DRAW}"
    elif any(name.endswith("sample_posterior") and not value for name, value in settings.items()):
        yield (
            f"Your imputer fills in predictions, so the standard errors are too small. {_MUST_DRAW}"
        )


def warn_if_never_together(table: Table) -> Iterator[str]:
    """Yield a warning if some pairs of variables are never observed in the same row."""
    incomplete = np.flatnonzero(table.missing.any(axis=0))
    # A product of floats is far quicker than one of booleans or integers.
    is_observed = (~table.missing[:, incomplete]).astype(np.float32)
    rows_in_common = is_observed.T @ is_observed

    pair_names = []
    for pair in np.argwhere(np.triu(rows_in_common == 0, k=1)):
        first, second = incomplete[pair]
        pair_names.append(f"{table.variables[first].name} and {table.variables[second].name}")
    if pair_names:
        yield (
            f"Never observed together: {listing(pair_names, most=3)}. The data say nothing of how "
            "they are related, so coefficients that hold one of them fixed rest on the "
            "imputer's assumption."
        )


def warn_if_unsettled(chain: Chain, table: Table) -> Iterator[str]:
    """Yield a warning if the successive data sets of the Gibbs sampler are too much alike."""
    if not chain.unsettled_variables:
        return
    names = listing(table.variables[j].name for j in chain.unsettled_variables)
    yield (
        f"The imputer has not settled in {chain.n_sweeps:,} sweeps: successive imputations of "
        f"{names} are correlated up to {chain.autocorrelation:.2f}. So an estimate that rests "
        "almost wholly on them has no calibrated error or interval. The data say very little about "
        "those gaps. Remove the variables with most gaps, or one of any that nearly repeat each "
        "other."
    )


def warn_if_extrapolated(variables: Variables, completed: Sequence[Table]) -> Iterator[str]:
    """Yield a warning for each covariate that has a gap imputed far outside its observed range.

    One row that lies far out in every data set can decide a slope. The warning is given if the
    median of a gap's imputations is over half the range outside it, and only for covariates that
    the formula reads without a transform.
    """
    if len(completed) < _MIN_SETS_FOR_MEDIAN:
        return
    table = variables.table
    factors = variables.coding.factors.values()

    for j in _incomplete_covariates(variables):
        if not any(j in factor.sources and factor.expression is None for factor in factors):
            continue
        low = np.nanmin(table.values[:, j])
        high = np.nanmax(table.values[:, j])
        rows = np.flatnonzero(table.missing[:, j])
        medians = np.median([data_set.values[rows, j] for data_set in completed], axis=0)
        distances_outside = np.maximum(low - medians, medians - high)

        if distances_outside.max() > (high - low) / 2:
            worst = int(np.argmax(distances_outside))
            row_label = listing(table.index[rows[[worst]]])
            yield (
                f"In row {row_label}, {variables.names[j]!r} is imputed near "
                f"{medians[worst]:.4g}, far outside its observed range of {low:.4g} to "
                f"{high:.4g}. Such a row can decide a slope. If the value cannot be "
                "true, give Impute(bounds=...), or transform the response or this variable."
            )


def remark_on_doubtful_slopes(doubts: Sequence[DoubtfulTerm], dataset: Dataset) -> Iterator[str]:
    """Yield remarks on the terms whose slopes the imputer may have invented."""
    names = [term_name(term) for term in dataset.coding.formula.terms]
    mostly_missing = [names[doubt.term] for doubt in doubts if doubt.term == doubt.incomplete_term]
    if mostly_missing:
        yield (
            f"Most rows lack {listing(mostly_missing)}, and imputing so much can invent a slope. "
            "So the calibrated standard error of such a slope also allows for its distance from "
            "the slope in the rows where the term is observed."
        )

    dependent_names = defaultdict(list)
    for doubt in doubts:
        if doubt.term != doubt.incomplete_term:
            dependent_names[names[doubt.incomplete_term]].append(names[doubt.term])
    for incomplete_name, dependents in dependent_names.items():
        yield (
            f"Most of what the data say of {listing(dependents)} is in rows that lack "
            f"{incomplete_name!r}. So the calibrated standard error of such a slope also allows "
            f"for its distance from the slope in the rows that have {incomplete_name!r}."
        )


def remark_on_imputer(
    variables: Variables, dataset: Dataset, chain: Chain | None, classic: ClassicImputer | None
) -> Iterator[str]:
    """Yield remarks on how the gaps were imputed, and on any bias that is to be expected."""
    options = variables.options
    yield from _remark_on_derived_variables(variables, dataset)

    if chain is not None:
        yield _methods_sentence(chain)
        yield from _remark_on_covariate_models(chain, variables.names)

    if options.method == "smc":
        yield from _remark_on_exact_functions(variables)
        return

    biases = list(_expected_biases(variables, dataset.design, classic))
    if biases:
        yield (
            f"{imputer_name(options)} does not use the model being fitted, and is likely to be "
            f"biased here: {'; '.join(biases)}. Use Impute('smc')."
        )


def _remark_on_derived_variables(variables: Variables, dataset: Dataset) -> Iterator[str]:
    """Yield a remark on incomplete variables that the formula computes from other rows."""
    incomplete = np.flatnonzero(variables.table.missing.any(axis=0))
    names = [variables.names[j] for j in incomplete if variables.names[j] in dataset.recipes]
    if names:
        yield (
            f"{listing(names, most=3)} is computed once from the observed data. Its gaps, such as "
            "the first row of a lag, are imputed as those of a variable of its own."
        )


def _methods_sentence(chain: Chain) -> str:
    """Return a sentence for a paper, which names the method and what its models included."""
    method = (
        "Missing values were imputed by substantive model compatible fully conditional "
        "specification (Bartlett et al. 2015)"
    )
    if not chain.extras:
        return f"{method}."
    return f"{method}, with imputation models that included {_join_phrases(chain.extras)}."


def _join_phrases(phrases: Sequence[str]) -> str:
    """Return "a", "a and b", or "a, b, and c"."""
    if len(phrases) <= 2:
        return " and ".join(phrases)
    return f"{', '.join(phrases[:-1])}, and {phrases[-1]}"


def _remark_on_covariate_models(chain: Chain, names: Sequence[str]) -> Iterator[str]:
    """Yield a remark that says how each incomplete covariate was drawn."""
    names_by_description: dict[str, list[str]] = {}
    for j, description in chain.descriptions.items():
        names_by_description.setdefault(description, []).append(names[j])

    clauses = [
        f"{listing(drawn_names, most=8)} {description}"
        for description, drawn_names in names_by_description.items()
    ]
    if clauses:
        yield f"The imputer draws {'; '.join(clauses)}."


def _remark_on_exact_functions(variables: Variables) -> Iterator[str]:
    descriptions = []
    for relation in variables.relations:
        parents = ", ".join(variables.names[j] for j in relation.parents)
        descriptions.append(f"{variables.names[relation.child]} (from {parents})")
    if descriptions:
        yield f"Kept as exact functions of other columns when imputing: {listing(descriptions)}."


def _expected_biases(
    variables: Variables, design: Design, classic: ClassicImputer | None
) -> Iterator[str]:
    """Yield a clause for each reason why an imputer that ignores the model will be biased."""
    nonlinear_terms = _nonlinear_incomplete_terms(variables, design, classic)
    if nonlinear_terms:
        yield f"it pulls the coefficients of {listing(nonlinear_terms, most=3)} towards zero"

    if variables.relations:
        children = listing(variables.names[relation.child] for relation in variables.relations)
        yield f"it does not keep {children} an exact function of other columns"

    incomplete = _incomplete_covariates(variables)
    if not incomplete:
        return

    non_normal = _non_normal_covariates(variables, incomplete)
    if non_normal:
        yield f"the values of {listing(non_normal, most=3)} are far from normal"

    capabilities = variables.model.capabilities
    if varying_row_predictors(
        np.nan_to_num(design.offset), design.var_weights, design.structure.sample_weights
    ):
        yield "it allows only roughly for weights, trials and offsets"
    elif not (capabilities.by_moments or capabilities.weights_are_trials):
        # Only linear and binomial models are near enough to what such an imputer assumes.
        yield "it takes the response to be linear in the covariates"


def _incomplete_covariates(variables: Variables) -> list[int]:
    has_gaps = variables.table.missing[:, : variables.n_covariates].any(axis=0)
    return np.flatnonzero(has_gaps).tolist()


def _nonlinear_incomplete_terms(
    variables: Variables, design: Design, classic: ClassicImputer | None
) -> list[str]:
    """Return the names of the terms with gaps that are products or curves of what is imputed."""
    names = []
    for position in np.flatnonzero(design.term_gaps):
        term = variables.coding.formula.terms[position]
        is_product = len(term) > 1
        if is_product or not _is_linear_in_draws(variables, classic, term[0]):
            names.append(term_name(term))
    return names


def _is_linear_in_draws(variables: Variables, classic: ClassicImputer | None, atom: Atom) -> bool:
    """Return whether a factor is linear in what the imputer draws.

    For example, ``np.log(x)`` is if a classic imputer draws x on the log scale.
    """
    if is_bare(variables, atom):
        return True
    factor = variables.coding.factors[atom]
    if classic is not None:
        # A factor that is imputed in place of its variables loses that draw in any row whose gap
        # cannot be solved for.
        incomplete_sources = {j for j in factor.sources if variables.table.missing[:, j].any()}
        for imputed_factor, solved_sources in classic.imputed_through:
            if imputed_factor is factor:
                return incomplete_sources <= set(solved_sources)

    rows = np.flatnonzero(factor.observed(variables.table))[:_ROWS_TO_JUDGE_LINEARITY]
    factor_values = factor.evaluate(variables.table.take(rows))
    if factor_values.levels is not None:
        return False

    drawn_columns = []
    for j in factor.sources:
        column = variables.table.values[rows, j]
        if classic is not None:
            column = classic.slots[j].encode(column)
        drawn_columns.append(column)

    Z = standardize(np.column_stack([*drawn_columns, factor_values.data]))[0]
    adds_direction = independent(Z, np.full(Z.shape[1], _LINEARITY_TOLERANCE))
    return not adds_direction[len(drawn_columns) :].any()


def _non_normal_covariates(variables: Variables, covariates: Sequence[int]) -> list[str]:
    """Return the names of those covariates that the imputer would wrongly treat as normal."""
    coding = variables.coding
    untransformed = {
        coding.factors[term[0]].sources[0]
        for term in coding.formula.terms
        if len(term) == 1 and is_bare(variables, term[0])
    }
    handles_few_values = variables.options.method in ("glm", "gam")

    names = []
    for j in covariates:
        domain = variables.domains[j]
        has_too_few_values = domain.support is not None and not handles_few_values
        is_plain_number = j in untransformed and not domain.unordered
        column = variables.table.values[:, j]
        if has_too_few_values or (is_plain_number and _is_skewed_or_heaped(column)):
            names.append(variables.names[j])
    return names


def _is_skewed_or_heaped(column: Floats) -> bool:
    return abs(skewness(column)) > _MAX_NORMAL_SKEWNESS or heap(column) is not None
