"""Finding the candidates that cannot be fitted, and saying why."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..arrays import Ints, Mask
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.fits import Fits, Status
from ..missing.sample import too_few_rows
from ..spec.model import ModelSpec
from .space import Space


def check_complete_rows(n_complete: int, n_rows: int, column_mask: Mask) -> None:
    """Refuse data whose gaps leave no more complete rows than the largest candidate has columns."""
    n_columns = column_mask.shape[1]
    if n_complete >= n_rows or n_complete > n_columns:
        return
    most_columns = int(column_mask.sum(axis=1).max())
    if n_complete <= most_columns:
        raise too_few_rows(n_complete, n_rows, most_columns)


def fail_without_always_terms(space: Space, columns: Ints, fits: Fits) -> None:
    """Mark as failed the candidates on whose own rows an `always` term is constant or collinear.

    They would count its effect as zero. If no candidate can estimate the term, none fails.
    `fits` is changed in place.
    """
    suspects = np.flatnonzero(fits.ok & fits.ill_conditioned)
    if len(suspects) == 0:
        return

    term_of_column = space.term_of[columns]
    for term in np.flatnonzero(space.always & space.is_reported):  # all but the intercept
        is_estimated = fits.kept[np.ix_(suspects, term_of_column == term)]
        lacking_candidates = suspects[~np.any(is_estimated, axis=1)]
        others_have_term = fits.ok[lacking_candidates].sum() < fits.ok.sum()
        if others_have_term:
            fits.status[lacking_candidates] = Status.NOT_IDENTIFIED
            fits.clear_failures()


def separating_terms(model: ModelSpec, space: Space, fits: Fits, columns: Ints) -> str:
    """Return a sentence that names the terms which predict the response perfectly.

    It starts with a space, so that it can be appended to a message. It is empty if no candidate
    failed through separation.
    """
    separated_candidates = np.flatnonzero(fits.status == Status.SEPARATED)
    if len(separated_candidates) == 0:
        return ""

    term_of_column = space.term_of[columns]
    is_intercept = term_of_column == space.intercept
    is_suspect_column = np.any(fits.mask[separated_candidates], axis=0) & ~is_intercept
    suspect_terms = np.unique(term_of_column[is_suspect_column])

    # Fit each of those terms alone, beside the intercept, to see whether it suffices.
    single_term_mask = (term_of_column == suspect_terms[:, None]) | is_intercept
    single_term_fits = model.fit(fits.problem, single_term_mask)
    sufficient_terms = suspect_terms[single_term_fits.status == Status.SEPARATED]
    if len(sufficient_terms) > 0:
        names = [space.names[term] for term in sufficient_terms]
        return f" The response is predicted perfectly by {listing(names)}."

    # None does, so name the terms of the smallest candidate that is separated.
    smallest_candidate = separated_candidates[np.argmin(fits.rank[separated_candidates])]
    terms_of_smallest = term_of_column[fits.mask[smallest_candidate]]
    names = [space.names[term] for term in suspect_terms if term in terms_of_smallest]
    return f" The response is predicted perfectly by {listing(names)} together."


def nothing_fitted_error(model: ModelSpec, space: Space, fits: Fits, columns: Ints) -> MamissError:
    """Return the error that counts the candidates by the reason for which they failed."""
    failures = Counter(Status(status).label for status in fits.status.tolist())
    reasons = ", ".join(f"{n_failed:,} {reason}" for reason, n_failed in failures.items())
    separation = separating_terms(model, space, fits, columns)
    return MamissError(
        f"No candidate could be fitted ({reasons}).{separation} Use fewer terms, above all in "
        "always=; for a fit that does not converge, try the family's default link."
    )
