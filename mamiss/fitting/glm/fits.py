"""Generalised linear models for a batch of candidates, each of which is a subset of the columns.

This module sorts the candidates into batches for the Newton's method of `newton.py`, finds their
starting values, and writes their results into a `Fits`.

A candidate is fitted on the rows where its columns are observed. The rows that have the same
columns form a *pattern*, and the patterns that a candidate can use are its *row set*. A batch
either has one row set, or spans all the rows and gives each candidate zero weight on those that it
lacks. An `index` holds the positions of some candidates in the `Fits`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members, weighted_sums
from ...progress import advance
from ..algebra import RowProducts, inverse_qr_triangle, invert
from ..family import Family, log_binomial_coefficient
from ..fits import Fits, Hints, Status, pearson_dispersion
from ..least_squares.fits import fit_linear, solve_subsets
from ..problem import Problem
from ..rows import trials_of
from .approach import SinglePrecisionNewton
from .newton import GLMRows, Optimum, maximize_glm

# A batch's work arrays, of shape (n_candidates, n_rows), hold about this many numbers, so that they
# stay in cache. With many rows or columns they are larger, up to the second figure (16 MB).
_BATCH_CELLS = 2**16
_MAX_BATCH_CELLS = 2**21
# Up to this round number of candidates, it does not pay to prepare starting values jointly.
_FEW_CANDIDATES = 8
# A coefficient is taken to run off if it moves by over this share of the one that moves most.
_MIN_DRIFT_SHARE = 1e-3


def fit_glm(family: Family, problem: Problem, mask: Mask, hints: Hints, cells: bool) -> Fits:
    """Fit each candidate in `mask` (n_candidates, n_columns) on the rows that have its columns.

    If the rows are the `cells` of a table of counts, a candidate may be saturated.
    """
    # Least squares finds the ranks and the conditioning, which belong to the columns. Its estimates
    # are overwritten below.
    fits = fit_linear(problem, mask, report_progress=False, cells=cells)
    fits.dispersion[:] = 1.0

    rows = problem.merged
    n_candidates, n_columns = mask.shape
    with np.errstate(all="ignore"):  # a step may overflow; it is then halved
        for chunk in chunks(n_candidates, len(problem.observed) + n_columns):
            index = chunk.start + np.flatnonzero(fits.ok[chunk])
            _fit_by_row_set(family, fits, rows, index, hints)
    return fits.clear_failures()


def _fit_by_row_set(family: Family, fits: Fits, rows: Problem, index: Ints, hints: Hints) -> None:
    """Fit the candidates that can share a batch on all rows, and the rest by their row sets."""
    row_sets, row_set_codes = rows.row_sets(fits.mask[index])

    is_shared = _may_share_batch(rows, row_sets, row_set_codes) & ~fits.ill_conditioned[index]
    if is_shared.any():
        usable_patterns = row_sets[row_set_codes[is_shared]]
        _fit_well_conditioned(family, fits, rows, index[is_shared], hints, usable_patterns)

    for patterns, positions in zip(row_sets, members(row_set_codes), strict=False):
        remaining = index[positions[~is_shared[positions]]]
        if len(remaining):
            _fit_on_same_rows(family, fits, rows.pooled_from(patterns), remaining, hints)


def _may_share_batch(rows: Problem, row_sets: Mask, row_set_codes: Ints) -> Mask:
    """Return whether each candidate should join one batch on all the rows.

    That suits a row set whose candidates would not fill a batch of their own, provided that it has
    over a third of the rows, so that not too much work goes into rows with zero weight.
    """
    n_rows, n_columns = rows.Z.shape
    rows_per_set = row_sets @ np.diff(rows.bounds)
    candidates_per_set = np.bincount(row_set_codes, minlength=len(row_sets))

    is_small_batch = candidates_per_set * (rows_per_set + n_columns**2) < _BATCH_CELLS
    set_may_share = is_small_batch & (3 * rows_per_set > n_rows)

    n_sharing = candidates_per_set[set_may_share].sum()
    if set_may_share.sum() > 1 and RowProducts(rows.Z).worth_pairing(n_sharing):
        return set_may_share[row_set_codes]
    return np.zeros(len(row_set_codes), dtype=bool)


def _fit_on_same_rows(family: Family, fits: Fits, rows: Problem, index: Ints, hints: Hints) -> None:
    """Fit candidates that all use every one of these rows."""
    is_ill_conditioned = fits.ill_conditioned[index]
    _fit_well_conditioned(family, fits, rows, index[~is_ill_conditioned], hints)
    for candidate in index[is_ill_conditioned]:
        _fit_ill_conditioned(family, fits, rows, candidate)


def _fit_well_conditioned(
    family: Family,
    fits: Fits,
    rows: Problem,
    index: Ints,
    hints: Hints,
    usable_patterns: Mask | None = None,
) -> None:
    """Fit well-conditioned candidates, in batches.

    If they use different rows, `usable_patterns` (len(index), n_patterns) marks those of each.
    """
    n_rows, n_columns = rows.Z.shape
    model = GLMRows.of(family, rows)
    safe_params, first_eta = constant_mean(family, rows)
    saturated = saturated_loglike(family, rows)

    # A pilot fit of the largest candidate gives a better starting predictor for all the rest.
    if len(index) > _FEW_CANDIDATES and hints.start is None:
        largest = fits.kept[index[[np.argmax(fits.rank[index])]]]
        pilot_model = model if usable_patterns is None else _with_gaps_at_means(model, rows)
        first_eta = _pilot_eta(pilot_model, largest, safe_params, first_eta)

    approach = SinglePrecisionNewton.of(model, len(index))
    all_starts = None
    if usable_patterns is None and len(index):
        all_starts = _starting_values(model, approach, first_eta, fits.kept[index], hints)

    # Each step of a batch reads the products of all pairs of columns, so wide batches are larger.
    # The figures are round ones, and affect only the speed.
    cells_per_candidate = n_rows + n_columns**2
    wanted_candidates = max(16, n_columns**2 // 12)
    batch_cells = max(_BATCH_CELLS, min(wanted_candidates * cells_per_candidate, _MAX_BATCH_CELLS))

    for batch in chunks(len(index), cells_per_candidate, batch_cells):
        kept = fits.kept[index[batch]]
        batch_model = model
        usable_rows = None
        if usable_patterns is not None:
            usable_rows = usable_patterns[batch].repeat(np.diff(rows.bounds), axis=1)
            batch_model = replace(
                model,
                prior_weights=rows.prior_weights * usable_rows,
                neutral_eta=_neutral_eta(family, rows),
            )

        if all_starts is None:
            starts = _starting_values(batch_model, approach, first_eta, kept, hints)
        else:
            starts = all_starts[batch]

        optimum = maximize_glm(batch_model, kept, starts, safe_params, hints.estimates_only)
        inverses = None
        if not hints.estimates_only:
            inverses = _inverse_information(batch_model, optimum, kept)
        record_optimum(
            family,
            fits,
            rows,
            index[batch],
            optimum,
            inverses=inverses,
            saturated=saturated,
            usable_rows=usable_rows,
        )


def _fit_ill_conditioned(family: Family, fits: Fits, rows: Problem, candidate: int) -> None:
    """Fit one candidate on orthogonal combinations of its columns, which are well conditioned."""
    n_rows, n_columns = rows.Z.shape
    safe_params, first_eta = constant_mean(family, rows)

    # The columns of Z @ rotation are orthogonal, and each has a mean square of one.
    kept = fits.kept[candidate]
    rotation = np.zeros((n_columns, kept.sum()))
    rotation[kept] = inverse_qr_triangle(rows.Z[:, kept]) * np.sqrt(n_rows)
    rotated = replace(GLMRows.of(family, rows), products=RowProducts(rows.Z @ rotation))
    rotated_safe = (rows.Z @ safe_params) @ rotated.products.Z / n_rows

    all_columns = np.ones((1, rotation.shape[1]), dtype=bool)
    start = rotated.start_near(first_eta, all_columns)
    optimum = maximize_glm(rotated, all_columns, start, rotated_safe)

    inverses = rotation @ _inverse_information(rotated, optimum, all_columns) @ rotation.T
    optimum = replace(optimum, params=optimum.params @ rotation.T, drift=optimum.drift @ rotation.T)
    record_optimum(
        family,
        fits,
        rows,
        np.array([candidate]),
        optimum,
        inverses=inverses,
        saturated=saturated_loglike(family, rows),
    )


def _inverse_information(model: GLMRows, optimum: Optimum, kept: Mask) -> Floats:
    """Return the inverses of the expected information, which is what statsmodels reports."""
    if model.family.canonical:
        return invert(optimum.hessians, kept)
    return invert(model.expected_information(model.eta(optimum.params)), kept)


# Starting values


def _neutral_eta(family: Family, rows: Problem) -> float:
    """Return the link of the mean response, a linear predictor that is possible on every row."""
    mean_response = np.average(rows.y, weights=rows.prior_weights)
    return float(family.link(np.array([mean_response]))[0])


def constant_mean(family: Family, rows: Problem) -> tuple[Floats, Floats]:
    """Return the coefficients of a model with about a constant mean, and a first linear predictor.

    Returns
    -------
    safe_params : ndarray of shape (n_columns,)
        Coefficients to which a fit can safely retreat. All but the intercept are zero.
    first_eta : ndarray of shape (n_rows,)
        The link of the point halfway between each response and the mean response.
    """
    safe_params = np.zeros(rows.Z.shape[1])
    if rows.basis.constant is not None:
        mean_offset = np.average(rows.offset, weights=rows.prior_weights)
        safe_params[rows.basis.constant] = _neutral_eta(family, rows) - mean_offset

    mean_response = np.average(rows.y, weights=rows.prior_weights)
    return safe_params, family.link((rows.y + mean_response) / 2)


def _with_gaps_at_means(model: GLMRows, rows: Problem) -> GLMRows:
    """Return the rows with zero, a centred column's mean, in each gap, for the pilot fit."""
    is_observed = rows.observed.repeat(np.diff(rows.bounds), axis=0)
    return replace(model, products=RowProducts(rows.Z * is_observed))


def _pilot_eta(model: GLMRows, mask: Mask, safe_params: Floats, first_eta: Floats) -> Floats:
    """Return the fitted predictor of one candidate, or `first_eta` if it has no finite optimum."""
    start = model.start_near(first_eta, mask)
    optimum = maximize_glm(model, mask, start, safe_params, estimates_only=True)
    if optimum.status[0] == Status.OK and not optimum.drift.any():
        return model.eta(optimum.params[0])
    return first_eta


def _starting_values(
    model: GLMRows, approach: SinglePrecisionNewton | None, eta: Floats, mask: Mask, hints: Hints
) -> Floats:
    """Return each candidate's starting coefficients.

    They are the caller's hint, or else the result of one step of reweighted least squares from
    `eta`. The `approach`, if there is one, then improves them in single precision.
    """
    has_common_rows = model.prior_weights.ndim == 1
    if hints.start is not None:
        starts = hints.start * mask
    elif has_common_rows and len(mask) > _FEW_CANDIDATES:
        starts = _start_near_by_sweeps(model, eta, mask)
    else:
        starts = model.start_near(eta, mask)

    if approach is None:
        return starts
    return approach.improve_starts(model, mask, starts)


def _start_near_by_sweeps(model: GLMRows, eta: Floats, mask: Mask) -> Floats:
    """Return what `GLMRows.start_near` does, for candidates on the same rows, which share work."""
    n_candidates, n_columns = mask.shape
    grams, right_side = model.normal_equations(eta)
    # Only the coefficients are wanted, so zeros serve for y'y and for the contrast.
    bordered = np.block([[grams[0], right_side[:, None]], [right_side, 0.0]])
    solutions = solve_subsets(
        bordered[None],
        gram_codes=np.zeros(n_candidates, dtype=int),
        mask=mask,
        contrast=np.zeros(n_columns),
    )
    return solutions.params


# Results


def find_unbounded(drift: Floats) -> Mask:
    """Return which coefficients are infinite, given each candidate's direction of drift."""
    largest_drift = np.abs(drift).max(axis=1, keepdims=True, initial=0.0)
    return np.abs(drift) > _MIN_DRIFT_SHARE * largest_drift


def saturated_loglike(family: Family, rows: Problem) -> Floats:
    """Return each row's weighted log-likelihood in a model that fits it perfectly.

    In any other model, the row's log-likelihood is this less half its deviance. That holds only if
    the dispersion is known, and the result is NaN otherwise.
    """
    y = rows.y
    if not family.known_dispersion:
        return np.full(len(y), np.nan)

    eta = family.link(np.full(len(y), y.mean()))  # any mean gives the same result
    loglike = family.loglike(eta, y, rows.var_weights) * rows.row_weights

    trials = trials_of(rows.outcome)
    if trials is not None:
        # The family has counted the binomial coefficient of a single trial, once for every trial.
        # That is replaced by the coefficient of all the row's trials together.
        loglike += (
            log_binomial_coefficient(y, trials) / trials - log_binomial_coefficient(y, 1.0)
        ) * rows.prior_weights
    return loglike + family.unit_deviance(eta, y) * rows.prior_weights / 2


def record_optimum(
    family: Family,
    fits: Fits,
    rows: Problem,
    index: Ints,
    optimum: Optimum,
    *,
    inverses: Floats | None,
    saturated: Floats,
    usable_rows: Mask | None = None,
) -> None:
    """Write the `optimum` of the candidates at `index` into `fits`, and count them as done.

    Parameters
    ----------
    inverses : ndarray of shape (len(index), n_columns, n_columns) or None
        The inverses of the information. Without them, the variances are NaN.
    saturated : ndarray of shape (n_rows,)
        The `saturated_loglike` of the rows.
    usable_rows : ndarray of shape (len(index), n_rows), optional
        The rows that each candidate uses. By default, each uses all of them.
    """
    if not family.known_dispersion:
        _record_dispersion_and_loglike(family, fits, rows, index, optimum.params, usable_rows)
    elif usable_rows is None:
        fits.loglike[index] = saturated.sum() - optimum.deviance / 2
    else:
        fits.loglike[index] = usable_rows @ saturated - optimum.deviance / 2

    fits.params[index] = optimum.params
    fits.deviance[index] = optimum.deviance
    fits.status[index] = optimum.status
    fits.unbounded[index] = find_unbounded(optimum.drift)
    fits.variances[index] = np.nan
    if inverses is not None:
        record_variances(fits, index, inverses)
    advance(len(index))


def _record_dispersion_and_loglike(
    family: Family, fits: Fits, rows: Problem, index: Ints, params: Floats, usable_rows: Mask | None
) -> None:
    """Write Pearson's estimate of the dispersion into `fits`, and the log-likelihood at it."""
    eta = params @ rows.Z.T + rows.offset
    row_weights = rows.row_weights
    if usable_rows is not None:
        eta = np.where(usable_rows, eta, _neutral_eta(family, rows))
        row_weights = row_weights * usable_rows

    fits.dispersion[index] = pearson_dispersion(
        pearson=family.pearson(eta, rows.y, rows.var_weights * row_weights),
        nobs=fits.nobs[index],
        total_weight=row_weights.sum(axis=-1),
        rank=fits.rank[index],
    )

    if family.has_likelihood:
        row_loglikes = family.loglike(eta, rows.y, rows.var_weights, fits.dispersion[index])
        fits.loglike[index] = weighted_sums(row_loglikes, row_weights)
    else:
        fits.loglike[index] = np.nan


def record_variances(fits: Fits, index: Ints, inverses: Floats) -> None:
    """Write the variances into `fits`, given the inverse information of the candidates at `index`.

    A negative or undefined variance shows that the information is not positive definite, and such
    a fit is marked as not converged.
    """
    unit_variances = fits.problem.basis.variances_of(inverses)
    fits.variances[index] = unit_variances * fits.dispersion[index, None]

    is_indefinite = ~(unit_variances >= 0).all(axis=1)
    was_ok = fits.status[index] == Status.OK
    fits.status[index[was_ok & is_indefinite]] = Status.NOT_CONVERGED
