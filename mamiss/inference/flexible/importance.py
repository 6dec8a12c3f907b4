"""How much each term, and each indicator of gaps, moves a flexible average's predictions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...fitting.categories.links import centred
from ...flexible.average import FlexibleEstimate
from ...flexible.inputs import Versions
from ...progress import beat
from .margins import thinned

_MOST_ROWS = 2000


class Importance:
    """Each figure is the spread of what the linear predictor loses when an input is held at its
    mean, as a share of the predictor's own spread.
    """

    def __init__(self, estimate: FlexibleEstimate, names: Sequence[str]) -> None:
        self._fit, self._names, rows = estimate, names, thinned(estimate, _MOST_ROWS)
        self._versions = estimate.versions(estimate.sample.design.take(rows))
        self._eta = estimate.predictors(self._versions)
        self._weights = estimate.rows.row_weights[np.searchsorted(estimate.rows.rows, rows)]

    def _spread(self, values: Floats) -> float:
        variances = (np.cov(own, aweights=self._weights, bias=True) for own in centred(values).T)
        return float(np.sqrt(sum(variances)))

    def _share(self, versions: Versions) -> float:
        beat()
        lost = self._eta - self._fit.predictors(versions)
        return self._spread(lost) / (self._spread(self._eta) or 1.0)

    def of_term(self, term: int) -> float:
        others, (values, ranks, indicators) = self._fit.basis.inputs.terms != term, self._versions
        return self._share(Versions(values * others, ranks * others, indicators))

    def of_gaps(self) -> pd.DataFrame:
        """For each set of terms that go missing together: its ``rows``, ``shift`` and share."""
        fit, found, versions = self._fit, {}, self._versions
        inputs = fit.basis.inputs
        for g, share in enumerate(inputs.shares.tolist()):
            this, lacking = np.arange(len(inputs.shares)) == g, versions.indicators[:, g] > 0
            at_mean, without = (
                versions._replace(indicators=np.where(this, value, versions.indicators))
                for value in (0.0, -2 * share)
            )
            shift = (self._weights * lacking) @ (self._eta - fit.predictors(without))
            if np.ndim(shift):  # between the level that it favours most, and the one least
                shift = np.ptp(np.r_[0.0, shift])
            name = ", ".join(self._names[t] for t in inputs.terms[inputs.mixing[:, g] > 0])
            found[name] = (
                round(share * len(fit.rows.y)),
                shift / (self._weights @ lacking or np.nan),
                self._share(at_mean),
            )
        frame = pd.DataFrame(found.values(), list(found), ["rows", "shift", "importance"])
        return frame.astype({"rows": int, "shift": float, "importance": float})
