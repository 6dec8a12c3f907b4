"""The strategies that only choose rows: drop, available and zero."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..design.matrix import Design
from ..fitting.family import Family
from .sample import Sample, Strategy


@dataclass(frozen=True, kw_only=True)
class Rows(Strategy):
    own_rows: bool = False
    judge_all: bool = False

    def sample(self, family: Family, design: Design, number: int, seed: tuple[int, ...]) -> Sample:
        plain = Sample.plain(family, design)
        return replace(plain, own_rows=self.own_rows, judge_all=self.judge_all)


NO_GAPS = Rows(name="complete", label="none", reach="complete")
DROP = Rows(name="complete", label="drop", reach="complete")
# Yuan, Wu and Fang (2022)
AVAILABLE = Rows(
    name="available", label="available", reach="answered", prediction="repeat", own_rows=True
)
# Zhang (2013); Liu and Zheng (2020)
ZERO = replace(AVAILABLE, name="zero", label="zero", prediction="zero", judge_all=True)
