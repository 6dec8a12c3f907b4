"""The strategies for missing values that neither weight rows nor impute.

They differ in the rows on which each candidate model is fitted, and in the rows over which the
criterion that sets the candidates' weights is summed.

=============  ===============================  ===============================
Strategy       Each candidate is fitted on      The criterion sums over
=============  ===============================  ===============================
``DROP``       the complete rows                the complete rows
``AVAILABLE``  the rows that have its terms     the complete rows
``ZERO``       the rows that have its terms     all rows, with zero in the gaps
=============  ===============================  ===============================

``NO_GAPS`` serves data in which nothing is missing. None of them uses a row without a response.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..checks import listing
from ..design.matrix import Design
from ..spec.model import ModelSpec
from .sample import FAR_FROM_ZERO, FittedSamples, Sample, Strategy

_ASSUMPTION = "assumes that, given the covariates, gaps do not depend on the response."


@dataclass(frozen=True, kw_only=True)
class RowSelection(Strategy):
    """A strategy that only chooses rows.

    Attributes
    ----------
    available_cases : bool
        Whether each candidate is fitted on every row that has its own terms.
    judges_all_rows : bool
        Whether the criterion sums over all rows, with zero in the gaps.
    """

    available_cases: bool = False
    judges_all_rows: bool = False

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        """Return the rows that have a response, with the rules for choosing among them."""
        unweighted = Sample.unweighted(model, design)
        return replace(
            unweighted, available_cases=self.available_cases, judges_all_rows=self.judges_all_rows
        )


class ZeroFilling(RowSelection):
    """The zero filling of Zhang (2013), and of Liu and Zheng (2020) for GLMs."""

    def warnings(self, fitted: FittedSamples) -> Iterable[str]:
        """Warn of columns with gaps in which zero is far from a typical value."""
        design = fitted.dataset.design
        columns_with_gaps = np.flatnonzero(design.term_gaps[design.term_of])
        values = np.ma.masked_invalid(design.with_gaps(columns_with_gaps))
        is_far = abs(values.mean(axis=0)) > FAR_FROM_ZERO * values.std(axis=0)
        far_columns = columns_with_gaps[np.ma.filled(is_far, False)]
        if len(far_columns):
            names = listing(design.names[j] for j in far_columns)
            yield (
                f"missing='zero' depends on where zero lies, and the means of {names} are more "
                f"than {FAR_FROM_ZERO:g} standard deviations from it. Wrap them in center(), or "
                "use missing='available'."
            )


NO_GAPS = RowSelection(name="complete", label="none", reach="complete")

DROP = RowSelection(
    name="complete",
    label="drop",
    reach="complete",
    assumption=f"Dropping rows {_ASSUMPTION}",
)

# This is the strategy of Yuan, Wu and Fang (2022).
AVAILABLE = RowSelection(
    name="available",
    label="available",
    reach="answered",
    assumption=f"Fitting each candidate on its available rows {_ASSUMPTION}",
    prediction="repeat",
    available_cases=True,
)

ZERO = ZeroFilling(
    name="zero",
    label="zero",
    reach="answered",
    assumption=f"Zero filling {_ASSUMPTION}",
    prediction="zero",
    available_cases=True,
    judges_all_rows=True,
)
