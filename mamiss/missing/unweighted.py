"""The strategies that only choose rows: drop, available and zero."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..checks import listing
from ..design.matrix import Design
from ..spec.model import ModelSpec
from .sample import FAR_FROM_ZERO, Fitted, Sample, Strategy


@dataclass(frozen=True, kw_only=True)
class RowSelection(Strategy):
    available_cases: bool = False
    judge_all: bool = False

    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        plain = Sample.plain(model, design)
        return replace(plain, available_cases=self.available_cases, judge_all=self.judge_all)


_NOT_BY_RESPONSE = "assumes that, given the covariates, gaps do not depend on the response."
NO_GAPS = RowSelection(name="complete", label="none", reach="complete")
DROP = RowSelection(
    name="complete", label="drop", reach="complete", assumption=f"Dropping rows {_NOT_BY_RESPONSE}"
)
# Yuan, Wu and Fang (2022)
AVAILABLE = RowSelection(
    name="available",
    label="available",
    reach="answered",
    assumption=f"Fitting each candidate on its available rows {_NOT_BY_RESPONSE}",
    prediction="repeat",
    available_cases=True,
)


class ZeroFilling(RowSelection):
    """Zhang (2013); Liu and Zheng (2020)."""

    def warnings(self, fitted: Fitted) -> Iterable[str]:
        design = fitted.dataset.design
        columns = np.flatnonzero(design.term_gaps[design.term_of])
        values = np.ma.masked_invalid(design.with_gaps(columns))
        far = columns[
            np.ma.filled(abs(values.mean(axis=0)) > FAR_FROM_ZERO * values.std(axis=0), False)
        ]
        if len(far):
            yield (
                "missing='zero' depends on where zero lies, and the means of "
                f"{listing(design.names[j] for j in far)} are more than {FAR_FROM_ZERO:g} "
                "standard deviations from it. Wrap them in center(), or use missing='available'."
            )


ZERO = ZeroFilling(
    name="zero",
    label="zero",
    reach="answered",
    assumption=f"Zero filling {_NOT_BY_RESPONSE}",
    prediction="zero",
    available_cases=True,
    judge_all=True,
)
