"""A fit's reduced form, pooled over imputations, and the moments that a hypothesis sets to zero.

Let b be the vector (1, beta), for the coefficients beta of the e instrumented columns. If beta is
true, the response less its effects has no slope on the instruments, and its slopes on the controls
are their coefficients. Both kinds of slope are linear in b, so a linear hypothesis says that
``M b = 0`` for some b, where the matrix M is about normal at any strength of the instruments.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...exceptions import MamissError
from ...fitting.errors.covariance import Covariance
from ...pipeline import Estimate
from ...spec.protocols import HasInstruments, ReducedForm

# The moments have a length of about one. This much variance serves those that have none.
RIDGE = 1e-11
# A standard error that misses this share of the variance is too small by over an eighth.
_MOST_UNSEEN = 0.25


class UntestableInstrumentsError(MamissError):
    """The reduced form has no valid covariance. The text gives the cause and a remedy."""


@dataclass(frozen=True)
class Moments:
    """For each of n hypotheses, k moments: first the L instruments', then its constraints'.

    Attributes
    ----------
    values : (n, k, e + 1) the matrices M.
    covariances : (n, e + 1, e + 1, k, k) for each pair of their columns.
    between : the part of those that is between imputations, or None.
    """

    values: Floats
    covariances: Floats
    between: Floats | None


class PooledReducedForm:
    """The reduced forms of the model with every term, pooled by Rubin's rules.

    The coordinates of b are changed so that the units of the variables do not matter.

    Attributes
    ----------
    n_instruments, n_instrumented, n_imputations : int
    first : (e + 1,) its product with b is the coordinate that was 1.
    liml : (e + 1,) the b of limited-information maximum likelihood.
    spread : (e + 1, e + 1) the mean covariance of an instrument's slopes.
    shrinkage : how far to move a covariance that is to be inverted towards that mean.
    residual_df : the rows less the columns of the reduced form.
    """

    def __init__(self, model: HasInstruments, unions: Sequence[Estimate], how: Covariance) -> None:
        forms = [model.reduced_form(union.fits, how) for union in unions]
        _check(forms, how)
        self.n_imputations = len(forms)
        self.n_instruments = n_instruments = forms[0].n_instruments
        self.n_instrumented = forms[0].values.shape[1] - 1
        self.residual_df = min(form.residual_df for form in forms)
        spare = 1 - self.n_instrumented / n_instruments
        self.shrinkage = spare * max(form.leverage for form in forms)

        self._columns = unions[0].columns
        values = np.array([form.values for form in forms])
        mean = values.mean(axis=0)
        within = sum(form.covariances for form in forms) / len(forms)
        departures = (values - mean) * np.sqrt((1 + 1 / len(forms)) / max(len(forms) - 1, 1))
        between = np.einsum("mki,mlj->ijkl", departures, departures)
        total = within + between

        slopes = mean[-n_instruments:]
        spread = np.einsum("ijkk->ij", total[..., -n_instruments:, -n_instruments:]) / n_instruments
        change = _whitening(slopes.T @ slopes + spread)
        self.first = change[0]
        self.spread = change.T @ spread @ change
        self._values = mean @ change
        self._total = np.einsum("ijkl,ia,jb->abkl", total, change, change, optimize=True)
        self._between = np.einsum("ijkl,ia,jb->abkl", between, change, change, optimize=True)

        effects = np.linalg.lstsq(slopes[:, 1:], -slopes[:, 0], rcond=None)[0]
        self._two_stage = np.linalg.solve(change, np.r_[1.0, effects])
        self.liml = np.linalg.eigh(self.spread)[1][:, -1]

    def estimates(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return (q,) the contrasts by two-stage least squares, and by LIML."""
        linear = contrasts[:, self._columns] @ self._values[: -self.n_instruments]
        with np.errstate(all="ignore"):
            return linear @ self._two_stage, linear @ self.liml / (self.first @ self.liml)

    def moments(self, contrasts: Floats, nulls: Floats, added: Floats) -> Moments:
        """Return those of the n hypotheses that `contrasts` (n, r, p) equal `nulls` (n, r).

        `added` (n, r) is any variance that a contrast has beside that of the coefficients.
        """
        n_hypotheses, n_constraints = nulls.shape
        n_instruments = self.n_instruments
        contrasts = contrasts[..., self._columns]
        constraints = contrasts @ self._values[:-n_instruments] - nulls[..., None] * self.first
        lengths = np.linalg.norm(constraints, axis=2, keepdims=True)
        lengths[lengths == 0] = 1.0
        slopes = self._values[-n_instruments:]
        slopes = np.broadcast_to(slopes, (n_hypotheses, *slopes.shape))
        values = np.concatenate([slopes, constraints / lengths], axis=1)

        covariances = self._covariances(self._total, contrasts / lengths)
        if self.n_imputations == 1:
            return Moments(values, covariances, None)
        between = self._covariances(self._between, contrasts / lengths)
        places = n_instruments + np.arange(n_constraints)
        more = np.einsum("i,j,nr->nijr", self.first, self.first, added / lengths[..., 0] ** 2)
        covariances[..., places, places] += more
        between[..., places, places] += more
        return Moments(values, covariances, between)

    def of_instruments(self) -> Moments:
        """Return the moments of the one hypothesis that has no constraints."""
        last = slice(-self.n_instruments, None)
        between = None if self.n_imputations == 1 else self._between[None, ..., last, last]
        return Moments(self._values[None, last], self._total[None, ..., last, last], between)

    def _covariances(self, blocks: Floats, contrasts: Floats) -> Floats:
        count = self.n_instruments
        size = count + contrasts.shape[1]
        with_all = np.einsum("nrp,ijpk->nijrk", contrasts, blocks[:, :, :-count], optimize=True)
        result = np.empty((len(contrasts), *blocks.shape[:2], size, size))
        result[..., :count, :count] = blocks[..., -count:, -count:]
        result[..., count:, :count] = with_all[..., -count:]
        result[..., :count, count:] = with_all[..., -count:].transpose(0, 2, 1, 4, 3)
        result[..., count:, count:] = np.einsum(
            "nijrp,nsp->nijrs", with_all[..., :-count], contrasts
        )
        return result


def _whitening(matrix: Floats) -> Floats:
    """Return the change of coordinates that makes a positive `matrix` the identity."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    sizes, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    return axes / np.sqrt(np.maximum(sizes, 1e-15)) / scale[:, None]


def _check(forms: Sequence[ReducedForm], how: Covariance) -> None:
    if len({(form.values.shape, form.n_instruments) for form in forms}) > 1:
        raise UntestableInstrumentsError(
            "an instrument or a control is constant in only some of the imputed data sets. Merge "
            "its rare levels, or leave it out."
        )
    if max(form.unseen for form in forms) > _MOST_UNSEEN:
        unit = "row" if how.groups is None else "cluster"
        raise UntestableInstrumentsError(
            f"the instruments single out one {unit} at a time, so the first stage has no residual "
            f"there. Use instruments whose values several {unit}s share, or replace them by one "
            "score, such as the mean of the instrumented term in the level's other rows."
        )
