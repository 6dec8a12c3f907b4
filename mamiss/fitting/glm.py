"""Batched generalised linear models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks, members
from .algebra import RowProducts, inverse_root, invert
from .family import ways_to_succeed
from .fits import Fits, Status, pearson_dispersion
from .linear import fit_linear
from .newton import GLMRows, Optimum, maximize
from .problem import Problem

# Small enough for the (candidates, rows) work arrays to stay in cache.
_BATCH_CELLS = 2**16


def fit_glm(problem: Problem, mask: Mask) -> Fits:
    """Fit each row of `mask` (M, p) on the rows where its columns are observed."""
    # Rank and conditioning belong to the columns, so least squares finds them.
    fits = fit_linear(problem, mask)
    fits.dispersion[:] = 1.0
    p = mask.shape[1]
    with np.errstate(all="ignore"):  # a step may overflow; it is then halved
        for part in chunks(len(mask), len(problem.observed) + p):
            index = np.arange(len(mask))[part][fits.ok[part]]
            patterns, which = problem.row_sets(mask[index])
            for used, group in zip(patterns, members(which), strict=False):
                rows = problem if used.all() else problem.pooled(problem.positions(used))
                _fit_on_rows(fits, rows, index[group])
    return fits.clear_failures()


def _fit_on_rows(fits: Fits, rows: Problem, index: Ints) -> None:
    family = rows.family
    n, p = rows.Z.shape
    model = GLMRows(family, RowProducts(rows.Z), rows.y, rows.prior, rows.offset)
    level = np.average(rows.y, weights=rows.prior)
    safe = np.zeros(p)
    if rows.basis.constant is not None:
        safe[rows.basis.constant] = family.link(np.array([level]))[0]
        safe[rows.basis.constant] -= np.average(rows.offset, weights=rows.prior)
    eta = family.link((rows.y + level) / 2)

    sound = index[~fits.delicate[index]]
    if len(sound) > 8:
        largest = fits.kept[sound[[np.argmax(fits.rank[sound])]]]
        best = maximize(model, largest, model.start_near(eta, largest), safe)
        if best.status[0] == Status.OK and not best.drift.any():
            eta = model.eta(best.params[0])
    budget = max(_BATCH_CELLS, min(16 * (n + p * p), 2**21))
    for part in chunks(len(sound), n + p * p, budget):
        kept = fits.kept[sound[part]]
        optimum = maximize(model, kept, model.start_near(eta, kept), safe)
        record(fits, rows, sound[part], optimum, _inverses(model, optimum, kept))

    for i in index[fits.delicate[index]]:
        # In an orthonormal basis of its own, the candidate is well conditioned.
        columns = fits.kept[i]
        root = np.zeros((p, columns.sum()))
        root[columns] = inverse_root(rows.Z[:, columns]) * np.sqrt(n)
        own = replace(model, products=RowProducts(rows.Z @ root))
        kept = np.ones((1, root.shape[1]), dtype=bool)
        own_safe = (rows.Z @ safe) @ own.products.Z / n
        optimum = maximize(own, kept, own.start_near(eta, kept), own_safe)
        inverses = root @ _inverses(own, optimum, kept) @ root.T
        optimum = replace(optimum, params=optimum.params @ root.T, drift=optimum.drift @ root.T)
        record(fits, rows, np.array([i]), optimum, inverses)


def _inverses(model: GLMRows, optimum: Optimum, kept: Mask) -> Floats:
    """Inverses of the expected information, which statsmodels reports."""
    hessians = optimum.hessians
    if not model.family.canonical:
        eta = model.eta(optimum.params)
        information = model.family.evaluate(eta, model.y, model.prior)[2]
        hessians = model.products.grams(information * model.prior)
    return invert(hessians, kept)


def saturated_loglike(rows: Problem) -> float:
    """With a known dispersion, the log-likelihood is this less half the deviance."""
    family = rows.family
    eta = family.link(np.full(len(rows.y), rows.y.mean()))  # any mean serves
    loglike = family.loglike(eta, rows.y, rows.var_weights) @ rows.row_weights
    if rows.trials is not None:
        loglike += ways_to_succeed(rows.y, rows.trials) @ (rows.prior / rows.trials)
        loglike -= ways_to_succeed(rows.y, 1.0) @ rows.prior
    return float(loglike + family.evaluate(eta, rows.y, rows.prior)[0] / 2)


def running_off(drift: Floats) -> Mask:
    """(m, p) the coefficients that a direction of no return moves."""
    return np.abs(drift) > 1e-3 * np.abs(drift).max(axis=1, keepdims=True, initial=0.0)


def record(fits: Fits, rows: Problem, index: Ints, optimum: Optimum, inverses: Floats) -> None:
    family, basis = rows.family, rows.basis
    if family.known_dispersion:
        loglike = saturated_loglike(rows) - optimum.deviance / 2
    else:
        eta = optimum.params @ rows.Z.T + rows.offset
        pearson = family.pearson(eta, rows.y, rows.prior)
        fits.dispersion[index] = pearson_dispersion(
            pearson, fits.nobs[index], rows.row_weights.sum(), fits.rank[index]
        )
        loglike = np.full(len(index), np.nan)
        if family.has_likelihood:
            loglike = family.loglike(eta, rows.y, rows.var_weights, fits.dispersion[index])
            loglike = loglike @ rows.row_weights
    variances = basis.variances(
        np.einsum("mii->mi", inverses), inverses @ basis.origin @ basis.origin
    )
    fits.variances[index] = variances * fits.dispersion[index, None]
    fits.params[index], fits.deviance[index] = optimum.params, optimum.deviance
    fits.loglike[index] = loglike
    broken = (optimum.status == Status.OK) & ~(variances >= 0).all(axis=1)
    fits.status[index] = np.where(broken, Status.NOT_CONVERGED, optimum.status)
    fits.unbounded[index] = running_off(optimum.drift)
