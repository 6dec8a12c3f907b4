"""One coefficient in each of many single models, which differ in their controls.

Each *specification* is fitted on the samples of the user's fit: the same rows, balancing weights or
imputations. So only the controls differ between them. Under available cases, each has its own rows.
Its interval is what a fit of that one model would give on those samples.

Any model can be fitted so, one set of controls at a time. Linear models and GLMs have a much faster
way to the same numbers, in `fitting/errors/subsets.py`. The *union model* has every term.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Mask, chunks
from ...exceptions import MamissError
from ...fitting.algebra import solve
from ...fitting.errors import subsets
from ...fitting.errors.covariance import Covariance
from ...missing.sample import Sample
from ...parallel import run_tasks
from ...pipeline import Estimate, fit_union_model
from ...planning.resolve import Setup
from ...progress import beat
from ...spec.cost import BUDGET, Cost
from ..candidates import CandidatePool
from ..errors.calibrated import Calibrated, inference_of
from ..errors.pooling import Inference
from .control_sets import ControlSets, all_sets, rules_of, sampled_sets, space_with_effect
from .effect import Effect, effect_in, effects_of, unit_contrast

# By default every set is fitted if there are no more than those of twelve controls, and they take
# about twenty seconds at most. Otherwise a sample is, which need not be large to show the curve.
_MAX_SETS = 4096
_MAX_SAMPLED_SETS = 1000
_MIN_SAMPLED_SETS = 64
_SETS_BUDGET = 15 * BUDGET
# These round figures give the cost of a set, as multiples of that of one candidate's fit.
_COST_OF_SINGLE_SET = 2.0
_COST_OF_LINEAR_SET = 0.1
_COST_OF_GLM_SET = 0.6
# Under balancing, a set that is fitted alone also reads every pattern of gaps.
_STEPS_PER_PATTERN = 3e5

# A batch holds at most so many sets, and so many numbers for their rows.
_SINGLE_SETS_PER_BATCH = 8
_BATCH_CELLS = 2**20
# The sampled sets end their seed with this arbitrary number, as the pipeline's steps end theirs.
_SAMPLING_STREAM = 6


class Specification(NamedTuple):
    """The effect under one set of controls, and the number of rows behind it."""

    effect: Effect
    nobs: int


_FAILED = Specification(Effect(), nobs=0)


@dataclass(frozen=True)
class Specified:
    """The sets of controls, with the effect under each and its weight in the fit."""

    sets: ControlSets
    specifications: list[Specification]
    weights: Floats


def fit_specifications(
    setup: Setup,
    inference: Inference,
    pool: CandidatePool,
    position: int,
    max_sets: int | None,
    alpha: float,
    n_jobs: int | None,
) -> Specified:
    """Return the coefficient at `position` under every set of controls, or under a sample."""
    is_batched = _can_batch(setup, inference)
    sets = _choose_sets(setup, inference, pool, position, max_sets, is_batched)

    if is_batched:
        assert isinstance(inference, Calibrated)
        fit_batch = partial(_fit_together, setup, inference, position, alpha)
        n_rows = len(setup.dataset.design.y)
        batches = list(chunks(len(sets.terms), n_rows, _BATCH_CELLS))
    else:
        samples = [_on_shared_rows(estimate.sample, setup) for estimate in inference.estimates]
        fit_batch = partial(_fit_singly, setup, samples, inference.se, position, alpha)
        batches = list(chunks(len(sets.terms), 1, _SINGLE_SETS_PER_BATCH))

    # In this order, neighbours begin with the same controls, and so can share their work.
    order = np.lexsort(sets.terms.T[::-1])
    terms = sets.terms[order]
    outcomes = run_tasks(
        lambda k: fit_batch(terms[batches[k]]), len(batches), n_jobs=n_jobs, label="Specifications"
    )
    in_order = [specification for batch in outcomes for specification in batch]
    specifications = [in_order[k] for k in np.argsort(order)]
    return Specified(sets, specifications, sets.weights_in(pool))


def terms_of_same_variables(setup: Setup, term: int) -> list[str]:
    """Return the optional terms that read all of a term's variables, as its square or a product.

    With one of those, the term's coefficient is its effect at a single point.
    """
    coding = setup.dataset.coding
    space = setup.plan.space

    def variables_of(position: int) -> set[int]:
        return {j for atom in space.formula.terms[position] for j in coding.factors[atom].sources}

    with_term = space_with_effect(space, term)
    return [
        space.names[other]
        for other in with_term.optional
        if variables_of(term) <= variables_of(other)
    ]


def _choose_sets(
    setup: Setup,
    inference: Inference,
    pool: CandidatePool,
    position: int,
    max_sets: int | None,
    is_batched: bool,
) -> ControlSets:
    space = setup.plan.space
    space = space_with_effect(space, space.term_of[position])
    rules = rules_of(setup.call.choices.candidates)

    n_sampled = max_sets
    if max_sets is None or n_sampled is None:
        n_affordable = _SETS_BUDGET / _cost_of_set(setup, inference.estimates[0], is_batched)
        max_sets = int(np.clip(n_affordable, _MIN_SAMPLED_SETS, _MAX_SETS))
        n_sampled = min(max_sets, _MAX_SAMPLED_SETS)

    sets = all_sets(space, rules, max_sets)
    if sets is not None:
        return sets
    # The fit's seed may be a fresh one that no draw has used, so the call's own is taken.
    rng = np.random.default_rng((setup.call.fit_options.rng, _SAMPLING_STREAM))
    return sampled_sets(space, rules, n_sampled, inference.estimates[0].n_judged_rows, pool, rng)


def _cost_of_set(setup: Setup, estimate: Estimate, is_batched: bool) -> float:
    """Return about how many nanoseconds one set takes, in all the data sets together."""
    model = setup.plan.model
    one_fit = Cost.of(model, estimate.fits).fit(n_candidates=1)
    if is_batched:
        multiple = _COST_OF_LINEAR_SET if model.capabilities.least_squares else _COST_OF_GLM_SET
        return setup.plan.strategy.n_samples * multiple * one_fit

    balancing = estimate.sample.balancing
    n_patterns = 0 if balancing is None else len(balancing.patterns)
    in_one_data_set = _COST_OF_SINGLE_SET * one_fit + _STEPS_PER_PATTERN * n_patterns
    return setup.plan.strategy.n_samples * in_one_data_set


# One set at a time


def _on_shared_rows(sample: Sample, setup: Setup) -> Sample:
    """Return the sample on the rows that have every control, unless each model has its own."""
    if sample.available_cases:
        return sample
    design = sample.design
    pattern_has_all = np.all(design.observed[:, setup.plan.space.allowed], axis=1)
    return replace(sample, rows=sample.rows[pattern_has_all[design.pattern[sample.rows]]])


def _fit_singly(
    setup: Setup, samples: Sequence[Sample], se: str, position: int, alpha: float, sets: Mask
) -> list[Specification]:
    return [_fit_one_set(setup, samples, se, position, alpha, terms) for terms in sets]


def _fit_one_set(
    setup: Setup, samples: Sequence[Sample], se: str, position: int, alpha: float, terms: Mask
) -> Specification:
    """Fit the plan whose only model has these terms."""
    beat()
    space = setup.plan.space
    plan = replace(setup.plan, space=replace(space, allowed=terms, always=space.always & terms))
    try:
        estimates = [fit_union_model(plan, sample) for sample in samples]
        if not all(_has_finite_estimate(estimate, position) for estimate in estimates):
            return _FAILED
        effect = effect_in(inference_of(plan, estimates, setup.covariance, se), position, alpha)
    except MamissError:
        return _FAILED
    return Specification(effect, nobs=int(estimates[0].rows_used.sum()))


def _has_finite_estimate(estimate: Estimate, position: int) -> bool:
    fits = estimate.fits
    return bool(estimate.expand_to_all_params(fits.kept[0] & ~fits.unbounded[0])[position])


# Many sets at once


def _can_batch(setup: Setup, inference: Inference) -> bool:
    """Return whether the sets are plain GLMs on the same rows, with plain robust errors."""
    plan = setup.plan
    if not isinstance(inference, Calibrated) or not plan.model.capabilities.row_deviance:
        return False
    if plan.strategy.doubtful_terms or not plan.strategy.settled:
        return False

    unions = inference.union.estimates
    has_own_rows = inference.estimates[0].sample.available_cases
    if has_own_rows and setup.dataset.design.term_gaps.any():
        return False
    if not all(union.fits.kept.all() and not union.fits.unbounded.any() for union in unions):
        return False
    assert plan.model.family is not None
    return subsets.serves(plan.model.family, unions[0].fits.problem, inference.covariance)


def _fit_together(
    setup: Setup, inference: Calibrated, position: int, alpha: float, sets: Mask
) -> list[Specification]:
    unions = inference.union.estimates
    first_union = unions[0]
    has_column = sets[:, setup.plan.space.term_of[first_union.columns]]
    column = int(np.argmax(first_union.columns == position))

    by_data_set = [
        _slopes_and_variances(union, has_column, column, inference.covariance) for union in unions
    ]
    slopes, variances = np.swapaxes(by_data_set, 0, 1)
    pooled = inference.of_submodels(
        slopes,
        variances,
        contrasts=_as_union_contrasts(first_union, has_column, column),
        n_omitted=(~has_column).sum(axis=1),
    )

    nobs = int(first_union.rows_used.sum())
    return [
        _FAILED if np.isnan(effect.coef) else Specification(effect, nobs)
        for effect in effects_of(pooled, alpha)
    ]


def _slopes_and_variances(
    union: Estimate, has_column: Mask, column: int, covariance: Covariance
) -> tuple[Floats, Floats]:
    """Return one column's slope and its variance in each set, or NaN where it has none."""
    beat()
    model = union.sample.model
    assert model.family is not None
    problem = union.fits.problem
    scale = problem.basis.scale[column]

    fits = model.fit(problem, has_column)
    fitted = np.flatnonzero(fits.ok & fits.kept[:, column] & ~fits.unbounded[:, column])
    slopes = np.full(len(has_column), np.nan)
    slopes[fitted] = fits.params[fitted, column] / scale

    # The union model comes first, since its known variance gives the factor that all share.
    with_union = union.fits.joined(fits.take(fitted))
    relative = subsets.relative_variances(model.family, with_union, column, covariance)
    union_variance = model.covariances(union.fits, np.arange(1), covariance)[0, column, column]
    variances = np.full(len(has_column), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):  # The union model may fit exactly.
        variances[fitted] = relative[1:] / relative[0] * union_variance / scale**2
    return slopes, variances


def _as_union_contrasts(union: Estimate, has_column: Mask, column: int) -> Floats:
    """Return each set's slope as a contrast of the union model's coefficients.

    In least squares, a smaller model estimates ``c' inv(G_m) G b`` for the union model's b, where G
    is the Gram matrix and G_m its block for that model. The contrast shows which rows it rests on.
    """
    problem = union.fits.problem
    gram = problem.within().grams[0, :-1, :-1]
    n_columns = len(gram)

    working = np.zeros(has_column.shape)
    unit = unit_contrast(column, n_columns)
    for batch in chunks(len(has_column), n_columns**2):
        working[batch] = solve(gram[None], unit, has_column[batch]) @ gram

    to_working, _ = problem.basis.contrasts(np.eye(n_columns))
    contrasts = np.linalg.solve(to_working.T, np.nan_to_num(working).T).T
    return union.expand_to_all_params(contrasts)
