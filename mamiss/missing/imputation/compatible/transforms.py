"""Families of power transforms that bring a continuous covariate close to normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....arrays import Floats
from ..domains import Domain, learn_domain
from ..scales import Scale


def _power(logs: Floats, power: Floats | float) -> Floats:
    power = np.where(np.abs(power) < 1e-8, 1e-8, power)
    return np.expm1(power * logs) / power


def _logs(values: Floats, power: Floats | float) -> Floats:
    power = np.where(np.abs(power) < 1e-8, 1e-8, power)
    return np.log1p(power * values) / power


@dataclass(frozen=True)
class BoxCox:
    """Of the distance from `low` or, with a finite `high`, of the odds between the two."""

    low: float
    high: float
    centre: float = 0.0
    powers = (-1.0, 3.0)

    def logs(self, x: Floats) -> Floats:
        logs = np.log(x - self.low) - self.centre
        return logs - np.log(self.high - x) if np.isfinite(self.high) else logs

    def forward(self, x: Floats, powers: Floats) -> tuple[Floats, Floats]:
        """(L, n) values under each power, and (L,) the logarithms of their Jacobians."""
        logs = self.logs(x)
        slope = np.log(1 / (x - self.low) + 1 / (self.high - x)).sum()
        return _power(logs, powers[:, None]), powers * logs.sum() + slope

    def inverse(self, values: Floats, power: float) -> Floats:
        size = np.exp(_logs(values, power) + self.centre)
        if np.isfinite(self.high):
            return self.low + (self.high - self.low) * size / (1 + size)
        return self.low + size


@dataclass(frozen=True)
class YeoJohnson:
    centre: float
    scale: float
    powers = (-0.5, 2.5)

    def forward(self, x: Floats, powers: Floats) -> tuple[Floats, Floats]:
        sign, logs = np.sign(x - self.centre), np.log1p(np.abs(x - self.centre) / self.scale)
        jacobians = (powers - 1) * (sign @ logs) - len(x) * np.log(self.scale)
        return sign * _power(logs, 1 + sign * (powers[:, None] - 1)), jacobians

    def inverse(self, values: Floats, power: float) -> Floats:
        # This is the sampler's innermost step, so it works in place.
        above, below = (own if abs(own) > 1e-8 else 1e-8 for own in (power, 2 - power))
        powers, found = np.where(values < 0, below, above), np.abs(values)
        found *= powers
        np.log1p(found, out=found)
        found /= powers
        np.copysign(np.expm1(found, out=found), values, out=found)
        found *= self.scale
        return found + self.centre


@dataclass(frozen=True)
class Powers:
    """A family, applied after the formula's own `scale`, which its Jacobians leave out."""

    family: BoxCox | YeoJohnson
    scale: Scale

    @property
    def powers(self) -> tuple[float, float]:
        return self.family.powers

    def forward(self, x: Floats, powers: Floats) -> tuple[Floats, Floats]:
        return self.family.forward(self.scale(x), powers)

    def inverse(self, values: Floats, power: float) -> Floats:
        return self.scale.inverse(self.family.inverse(values, power))


def families_for(seen: Floats, domain: Domain, scale: Scale) -> list[Powers]:
    """Those that suit the variable's limits, the most natural first."""
    if scale.bends:
        return [
            Powers(family, scale) for family in _families(scale(seen), learn_domain(scale(seen)))
        ]
    return [Powers(family, Scale()) for family in _families(seen, domain)]


def _families(seen: Floats, domain: Domain) -> list[BoxCox | YeoJohnson]:
    found: list[BoxCox | YeoJohnson] = []
    if np.isfinite(domain.low):
        # A value on a limit needs room beyond it.
        room = max(
            float(np.quantile(seen, 0.02) - seen.min()), 1e-6 * float(np.ptp(seen)), domain.whole
        )
        low = domain.low - room * (domain.reach[0] == domain.low)
        for high in {np.inf: None, domain.high + room: None}:
            found.append(BoxCox(low, high, float(np.median(BoxCox(low, high).logs(seen)))))
    # A sample that was cut off, as by a least income, piles up against its own lowest value.
    least, near, middle = np.quantile(seen, [0, 0.02, 0.5])
    edge, piled = float(2 * least - near) - domain.whole, near - least < 0.1 * (middle - near)
    if len(seen) >= 100 and piled and domain.low < edge < least:
        found.append(BoxCox(edge, np.inf, float(np.log(middle - edge))))
    return [*found, YeoJohnson(float(np.median(seen)), float(seen.std()))]
