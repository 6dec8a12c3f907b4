"""A fit's reduced form, pooled over imputations, and the moments that a hypothesis sets to zero.

The *reduced form* is the least-squares regression of the response y, and of the instrumented
columns D, on the controls and the instruments. Its slopes are about normal however weak the
instruments are, which the two-stage estimates are not.

Let b be the vector (1, beta), for the coefficients beta of the instrumented columns. If beta is
true, ``y - D beta`` has no slope on the instruments, and its slopes on the controls are their
coefficients. Both kinds of slope are linear in b. So a linear hypothesis on the coefficients says
that ``M b = 0`` for some b, where the matrix M is a linear function of the reduced form. The
entries of ``M b`` are the *moments*, which `likelihood_ratio` tests. There is one for each
instrument, and then one for each constraint of the hypothesis.

In shapes, ``n_responses = 1 + n_instrumented`` is the length of b, and
``n_moments = n_instruments + n_constraints``.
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

# A standard error that misses this share of the variance is too small by over an eighth.
_MAX_UNSEEN_SHARE = 0.25


class UntestableInstrumentsError(MamissError):
    """The reduced form has no valid covariance.

    The text gives the cause and a remedy. It is quoted after a colon, and so starts in lower case.
    """


@dataclass(frozen=True)
class Moments:
    """The matrices M of several hypotheses, with their covariances.

    Attributes
    ----------
    matrices : ndarray of shape (n_hypotheses, n_moments, n_responses)
        The matrix M of each hypothesis.
    covariances : ndarray of shape (n_hypotheses, n_responses, n_responses, n_moments, n_moments)
        The covariance between each pair of columns of M.
    between : ndarray of the same shape, or None
        The part of `covariances` that lies between imputations, if there are several.
    """

    matrices: Floats
    covariances: Floats
    between: Floats | None


class PooledReducedForm:
    """The reduced form of the model with every term, pooled over data sets by Rubin's rules.

    `unions` holds that model's fit in each data set. The coordinates of b are changed so that the
    units of the variables do not matter: if S holds the slopes on the instruments, then
    ``S'S + slope_covariance`` is the identity. Every b here is in the new coordinates.

    Attributes
    ----------
    n_instruments, n_instrumented, n_imputations : int
        The numbers of instruments, of instrumented columns and of data sets.
    residual_df : float
        The rows minus the columns of the reduced form.
    response_coordinate : ndarray of shape (n_responses,)
        Its product with b is the multiple of y in b, which is the 1 in (1, beta).
    slope_covariance : ndarray of shape (n_responses, n_responses)
        The covariance of one instrument's slopes, averaged over the instruments.
    liml : ndarray of shape (n_responses,)
        The b of limited-information maximum likelihood (LIML), up to a factor.
    shrinkage : float
        How far to move a covariance towards `slope_covariance` before inverting it. It is the
        largest leverage of a row or cluster, times the share of the instruments that are spare,
        which means beyond one for each instrumented column.
    """

    def __init__(
        self, model: HasInstruments, unions: Sequence[Estimate], covariance: Covariance
    ) -> None:
        forms = [model.reduced_form(union.fits, covariance) for union in unions]
        _check_testable(forms, covariance)

        n_instruments = forms[0].n_instruments
        self.n_instruments = n_instruments
        self.n_instrumented = forms[0].values.shape[1] - 1
        self.n_imputations = len(forms)
        self.residual_df = min(form.residual_df for form in forms)
        spare_share = 1 - self.n_instrumented / n_instruments
        self.shrinkage = spare_share * max(form.leverage for form in forms)
        self._columns = unions[0].columns

        # The rows of `values`, times b, give the coefficients and then the instruments' slopes.
        # Its columns are those of [y, -D], which is why b has no minus sign.
        values, total, between = _pool(forms)
        slopes = values[-n_instruments:]
        of_slopes = total[..., -n_instruments:, -n_instruments:]
        slope_covariance = np.einsum("ijkk->ij", of_slopes) / n_instruments

        # A b in the new coordinates is `to_original @ b` in those of (1, beta).
        to_original = _whitening(slopes.T @ slopes + slope_covariance)
        self.response_coordinate = to_original[0]
        self.slope_covariance = to_original.T @ slope_covariance @ to_original
        self._total = _change_coordinates(total, to_original)
        self._between = _change_coordinates(between, to_original)
        values = values @ to_original
        self._param_rows = values[:-n_instruments]
        self._instrument_rows = values[-n_instruments:]

        # The instruments are orthonormal, so two-stage least squares minimises |S (1, beta)|.
        beta = np.linalg.lstsq(slopes[:, 1:], -slopes[:, 0], rcond=None)[0]
        self._two_stage = np.linalg.solve(to_original, np.r_[1.0, beta])
        # LIML minimises |S b|^2 over the variance of a slope. The two matrices sum to the identity,
        # so its b is the eigenvector of the largest variance.
        self.liml = np.linalg.eigh(self.slope_covariance).eigenvectors[:, -1]

    def two_stage_estimates(self, contrasts: Floats) -> Floats:
        """Return the estimates of ``contrasts @ params`` by two-stage least squares."""
        linear_in_b = contrasts[:, self._columns] @ self._param_rows
        with np.errstate(all="ignore"):
            return linear_in_b @ self._two_stage

    def liml_estimates(self, contrasts: Floats) -> Floats:
        """Return the estimates of ``contrasts @ params`` by LIML, which may be infinite or NaN."""
        linear_in_b = contrasts[:, self._columns] @ self._param_rows
        with np.errstate(all="ignore"):
            return linear_in_b @ self.liml / (self.response_coordinate @ self.liml)

    def moments(self, contrasts: Floats, nulls: Floats, extra_variances: Floats) -> Moments:
        """Return the moments of the hypotheses ``contrasts @ params = nulls``.

        Parameters
        ----------
        contrasts : ndarray of shape (n_hypotheses, n_constraints, n_params)
            The left side of each constraint.
        nulls : ndarray of shape (n_hypotheses, n_constraints)
            The right side of each constraint.
        extra_variances : ndarray of shape (n_hypotheses, n_constraints)
            Any variance between imputations that a contrast has beside that of the coefficients,
            as a marginal effect has from the imputed rows that it is averaged over.
        """
        n_hypotheses, n_constraints = nulls.shape
        response = self.response_coordinate
        contrasts = contrasts[..., self._columns]

        # Each constraint's row of M is scaled to a length of one, which leaves its test the same.
        constraint_rows = contrasts @ self._param_rows - nulls[..., None] * response
        lengths = np.linalg.norm(constraint_rows, axis=2, keepdims=True)
        lengths[lengths == 0] = 1.0
        scaled_contrasts = contrasts / lengths

        instrument_rows = np.broadcast_to(
            self._instrument_rows, (n_hypotheses, *self._instrument_rows.shape)
        )
        matrices = np.concatenate([instrument_rows, constraint_rows / lengths], axis=1)
        covariances = self._moment_covariances(self._total, scaled_contrasts)
        if self.n_imputations == 1:
            return Moments(matrices, covariances, between=None)

        # An extra variance acts as noise in the null value, which multiplies `response`.
        between = self._moment_covariances(self._between, scaled_contrasts)
        scaled_variances = extra_variances / lengths[..., 0] ** 2
        extra_covariances = np.einsum("i,j,nr->nijr", response, response, scaled_variances)
        constraint_positions = self.n_instruments + np.arange(n_constraints)
        covariances[..., constraint_positions, constraint_positions] += extra_covariances
        between[..., constraint_positions, constraint_positions] += extra_covariances
        return Moments(matrices, covariances, between)

    def instrument_moments(self) -> Moments:
        """Return the moments of the one hypothesis without constraints: the instruments' alone."""
        instruments = slice(-self.n_instruments, None)
        covariances = self._total[None, ..., instruments, instruments]
        between = None
        if self.n_imputations > 1:
            between = self._between[None, ..., instruments, instruments]
        return Moments(self._instrument_rows[None], covariances, between)

    def _moment_covariances(self, blocks: Floats, contrasts: Floats) -> Floats:
        """Return the `Moments.covariances` that follow from the reduced form's covariance `blocks`.

        The blocks have the shape (n_responses, n_responses, n_rows, n_rows). Their rows are the
        coefficients and then the instruments, whereas the moments have the instruments first.
        """
        n_hypotheses, n_constraints, _ = contrasts.shape
        n_instruments = self.n_instruments
        n_moments = n_instruments + n_constraints

        # These are the covariances of the contrasts with the rows of the reduced form.
        of_params = blocks[:, :, :-n_instruments]
        with_rows = np.einsum("nrp,ijpk->nijrk", contrasts, of_params, optimize=True)
        with_params = with_rows[..., :-n_instruments]
        with_instruments = with_rows[..., -n_instruments:]

        instruments = slice(None, n_instruments)
        constraints = slice(n_instruments, None)
        result = np.empty((n_hypotheses, *blocks.shape[:2], n_moments, n_moments))
        result[..., instruments, instruments] = blocks[..., -n_instruments:, -n_instruments:]
        result[..., constraints, instruments] = with_instruments
        result[..., instruments, constraints] = with_instruments.transpose(0, 2, 1, 4, 3)
        among_contrasts = np.einsum("nijrp,nsp->nijrs", with_params, contrasts)
        result[..., constraints, constraints] = among_contrasts
        return result


def _pool(forms: Sequence[ReducedForm]) -> tuple[Floats, Floats, Floats]:
    """Return the mean reduced form, its covariance, and the part of that between imputations."""
    n_imputations = len(forms)
    values = np.array([form.values for form in forms])
    mean = values.mean(axis=0)
    within = sum(form.covariances for form in forms) / n_imputations

    rubin_factor = (1 + 1 / n_imputations) / max(n_imputations - 1, 1)
    departures = (values - mean) * np.sqrt(rubin_factor)
    between = np.einsum("mki,mlj->ijkl", departures, departures)
    return mean, within + between, between


def _whitening(matrix: Floats) -> Floats:
    """Return a W for which ``W' matrix W`` is the identity, given a positive definite matrix."""
    # Scaling to a unit diagonal keeps the units of the variables from costing precision. The two
    # floors only prevent a division by zero where the matrix is singular.
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-15)) / scale[:, None]


def _change_coordinates(blocks: Floats, to_original: Floats) -> Floats:
    """Return the covariance blocks of ``values @ to_original``, given those of the values."""
    return np.einsum("ijkl,ia,jb->abkl", blocks, to_original, to_original, optimize=True)


def _check_testable(forms: Sequence[ReducedForm], covariance: Covariance) -> None:
    """Raise an error if the reduced forms cannot be pooled, or their sandwich is invalid."""
    dimensions = {(form.values.shape, form.n_instruments) for form in forms}
    if len(dimensions) > 1:
        raise UntestableInstrumentsError(
            "an instrument or a control is constant in only some of the imputed data sets. Merge "
            "its rare levels, or leave it out."
        )

    if max(form.unseen_share for form in forms) > _MAX_UNSEEN_SHARE:
        unit = "row" if covariance.groups is None else "cluster"
        raise UntestableInstrumentsError(
            f"the instruments single out one {unit} at a time, so the first stage has no residual "
            f"there. Use instruments whose values several {unit}s share, or replace them by one "
            "score, such as the mean of the instrumented term in the level's other rows."
        )
