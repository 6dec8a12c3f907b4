"""Families of power transforms that bring a continuous covariate close to normal.

The default imputer regresses such a covariate on the others after a Box-Cox or a Yeo-Johnson
transform. `families_for` lists the families that suit its limits, and the model in `continuous`
chooses one by its likelihood. Every family has the same three members:

- ``power_limits`` is the range of its powers.
- ``forward(x, powers)`` returns the transformed values, of shape (n_powers, n_rows), and for each
  power the logarithm of the Jacobian summed over the rows, which the likelihood needs.
- ``inverse(transformed, power)`` returns the original values, with NaN where there are none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....arrays import Floats
from ..domains import Domain, learn_domain
from ..scales import Scale

# A power of zero stands for the logarithm. This gives nearly that, without a second formula. It
# also leaves eleven digits to exp(x) - 1 and log(1 + x), which are twice as fast as expm1 and
# log1p.
_NEARLY_ZERO = 1e-5

# The distance from the lowest value to this quantile measures how closely the values lie there.
_LOW_QUANTILE = 0.02
# A sample looks cut off if that distance is under this share of the distance on to the median, and
# it has enough values to tell. In a normal sample the share is about 0.3 with 100 values, and grows
# with their number. All three are round figures.
_MAX_CUT_OFF_RATIO = 0.1
_MIN_VALUES_FOR_CUT_OFF = 100


def _nonzero(power: Floats | float) -> Floats:
    return np.where(np.abs(power) < _NEARLY_ZERO, _NEARLY_ZERO, power)


def _box_cox_of_logs(log_u: Floats, power: Floats | float) -> Floats:
    """Return ``(u**power - 1) / power``, given the logarithm of ``u``."""
    power = _nonzero(power)
    return (np.exp(power * log_u) - 1) / power


def _logs_of_box_cox(transformed: Floats, power: float) -> Floats:
    """Return the logarithm of ``u``, given ``(u**power - 1) / power``."""
    nonzero_power = _nonzero(power)
    return np.log(1 + nonzero_power * transformed) / nonzero_power


@dataclass(frozen=True)
class BoxCox:
    """The Box-Cox transforms ``(u**power - 1) / power``, for a variable with a lower limit.

    Here ``u`` is the distance ``x - low`` or, if `high` is finite, the odds
    ``(x - low) / (high - x)``. It is divided by a typical value, which brings it near one.

    Attributes
    ----------
    low, high : float
        The limits, which the variable never reaches.
    log_typical : float
        The logarithm of that typical value.
    """

    low: float
    high: float
    log_typical: float = 0.0

    # These lie evenly around 1, the linear transform, and include the reciprocal and the log.
    power_limits = (-1.0, 3.0)

    def log_u(self, x: Floats) -> Floats:
        log_distance = np.log(x - self.low) - self.log_typical
        if np.isfinite(self.high):
            return log_distance - np.log(self.high - x)
        return log_distance

    def forward(self, x: Floats, powers: Floats) -> tuple[Floats, Floats]:
        log_u = self.log_u(x)
        # The transform's derivative is u**power times that of log(u).
        log_derivative_sum = np.log(1 / (x - self.low) + 1 / (self.high - x)).sum()
        log_jacobians = powers * log_u.sum() + log_derivative_sum
        return _box_cox_of_logs(log_u, powers[:, None]), log_jacobians

    def inverse(self, transformed: Floats, power: float) -> Floats:
        u = np.exp(_logs_of_box_cox(transformed, power) + self.log_typical)
        if np.isfinite(self.high):
            return self.low + (self.high - self.low) * u / (1 + u)
        return self.low + u


@dataclass(frozen=True)
class YeoJohnson:
    """The Yeo-Johnson transforms of ``z = (x - centre) / scale``, for a variable without limits.

    A positive ``z`` gets the Box-Cox transform of ``1 + z``. A negative one gets minus that of
    ``1 - z``, with the power ``2 - power``.
    """

    centre: float
    scale: float

    # These lie evenly around 1, so that a skew to the left is treated as one to the right is.
    power_limits = (-0.5, 2.5)

    def forward(self, x: Floats, powers: Floats) -> tuple[Floats, Floats]:
        distances = x - self.centre
        log_u = np.log(1 + np.abs(distances) / self.scale)
        log_jacobians = (powers - 1) * (np.sign(distances) @ log_u) - len(x) * np.log(self.scale)

        # A value above the centre has the power itself, and one below has two less the power.
        power_by_side = _nonzero(np.column_stack([powers, 2 - powers]))
        row_powers = power_by_side.take(distances < 0, axis=1)
        transformed = np.exp(row_powers * log_u)
        transformed -= 1
        transformed /= row_powers
        return np.copysign(transformed, distances, out=transformed), log_jacobians

    def inverse(self, transformed: Floats, power: float) -> Floats:
        power_above = power if abs(power) > _NEARLY_ZERO else _NEARLY_ZERO
        power_below = 2 - power if abs(2 - power) > _NEARLY_ZERO else _NEARLY_ZERO
        powers = np.array([power_above, power_below]).take(transformed < 0)

        # This is the sampler's innermost step, so it works in place. For a transformed value t, it
        # computes z = sign(t) * ((1 + power * |t|) ** (1 / power) - 1).
        z = np.abs(transformed)
        z *= powers
        z += 1
        np.log(z, out=z)
        z /= powers
        np.exp(z, out=z)
        z -= 1
        np.copysign(z, transformed, out=z)

        z *= self.scale
        return z + self.centre


@dataclass(frozen=True)
class PowerFamily:
    """A family of power transforms that is applied after the formula's own `scale`, such as a log.

    The Jacobians leave out that of `scale`, which is the same for every family and power.
    """

    family: BoxCox | YeoJohnson
    scale: Scale

    @property
    def power_limits(self) -> tuple[float, float]:
        return self.family.power_limits

    def forward(self, x: Floats, powers: Floats) -> tuple[Floats, Floats]:
        return self.family.forward(self.scale(x), powers)

    def inverse(self, transformed: Floats, power: float) -> Floats:
        return self.scale.inverse(self.family.inverse(transformed, power))


def families_for(observed: Floats, domain: Domain, scale: Scale) -> list[PowerFamily]:
    """Return the families that suit a variable's values and limits, the most natural first."""
    if scale.is_curved:
        observed = scale(observed)
        domain = learn_domain(observed)
    else:
        # A mere change of units can be ignored.
        scale = Scale()

    families: list[BoxCox | YeoJohnson] = [
        *_box_cox_at_limits(observed, domain),
        *_box_cox_at_cut_off(observed, domain),
        YeoJohnson(centre=float(np.median(observed)), scale=float(observed.std())),
    ]
    return [PowerFamily(family, scale) for family in families]


def _box_cox_at_limits(observed: Floats, domain: Domain) -> list[BoxCox]:
    """Return the Box-Cox families for the variable's lower limit, and for both if it has two."""
    if not np.isfinite(domain.low):
        return []

    # A value on a limit would have an infinite logarithm, so the limit is moved out by a margin.
    margin = max(
        float(np.quantile(observed, _LOW_QUANTILE) - observed.min()),
        1e-6 * float(np.ptp(observed)),
    )
    if domain.whole:
        margin = max(margin, 1.0)

    low = domain.low
    can_equal_low = domain.reach[0] == domain.low
    if can_equal_low:
        low = low - margin
    highs = [np.inf]
    if np.isfinite(domain.high):
        highs.append(domain.high + margin)

    families = []
    for high in highs:
        log_typical = float(np.median(BoxCox(low, high).log_u(observed)))
        families.append(BoxCox(low, high, log_typical))
    return families


def _box_cox_at_cut_off(observed: Floats, domain: Domain) -> list[BoxCox]:
    """Return a Box-Cox family that starts just below the lowest value, if the sample looks cut off.

    A sample that was selected, as by a least income, piles up against its own lowest value.
    """
    minimum, low_quantile, median = np.quantile(observed, [0, _LOW_QUANTILE, 0.5])
    is_piled_up = low_quantile - minimum < _MAX_CUT_OFF_RATIO * (median - low_quantile)
    if len(observed) < _MIN_VALUES_FOR_CUT_OFF or not is_piled_up:
        return []

    # The limit is put as far below the lowest value as the low quantile is above it.
    low = float(2 * minimum - low_quantile)
    if domain.whole:
        low -= 1
    if not domain.low < low < minimum:
        return []
    return [BoxCox(low, np.inf, log_typical=float(np.log(median - low)))]
