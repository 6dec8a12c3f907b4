"""The response scales that a file can hold, and their links."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from ..exceptions import MamissError
from ..fitting.categories.links import Cumulative, Softmax
from ..fitting.link import Link
from ..formula.portable.vocabulary import constant
from ..spec.scale import HazardRatioScale, LevelScale, ResponseScale
from .describing import stored_levels
from .file import numbers

# Each of these gives a mean for every linear predictor, so it can be averaged over a row's gaps.
UNBOUNDED = {
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
}


def read_scale(content: Mapping[str, Any]) -> ResponseScale:
    """Return the scale of a file's predictor."""
    link = _read_link(content["link"])
    if "levels" not in content:
        return HazardRatioScale(link) if "reference" in content else ResponseScale(link)
    levels = tuple(constant(content["levels"]["values"]))
    ordered = bool(content["levels"]["ordered"])
    possible_links = ("logit", "probit") if ordered else ("logit",)
    if len(levels) < 2 or link.name not in possible_links:
        raise ValueError("its levels do not suit its link")
    kind = Cumulative if ordered else Softmax
    return LevelScale(kind(link.source, levels), ordered)


def describe_scale(scale: ResponseScale, response: str) -> dict[str, Any]:
    """Return the entries of a file that `read_scale` reads, apart from a ratio's reference."""
    if scale.link.shape and not isinstance(scale, LevelScale):
        raise MamissError(
            "This model cannot be exported, since a file cannot say how its several linear "
            "predictors give a mean. Predict from the results."
        )
    entries: dict[str, Any] = {"link": _describe_link(Link(scale.link.source))}
    if isinstance(scale, LevelScale):
        levels = stored_levels(response, scale.columns)
        entries["levels"] = {"values": levels, "ordered": scale.ordered}
    return entries


def _read_link(entry: Mapping[str, Any]) -> Link:
    if entry["name"] == "power":
        return Link(links.Power(float(numbers(entry["power"]))))
    return Link((UNBOUNDED | {"identity": links.Identity, "logc": links.LogC})[entry["name"]]())


def _describe_link(link: Link) -> dict[str, Any]:
    """Told by what the link does, since a user's subclass may do anything."""
    entries: list[dict[str, Any]] = [{"name": name} for name in ("identity", "logc", *UNBOUNDED)]
    entries.append({"name": "power", "power": float(getattr(link.source, "power", 1))})
    eta = np.array([-2.3, -0.4, 0.3, 0.9, 2.1])
    for entry in entries:
        if np.allclose(_read_link(entry).mean(eta), link.mean(eta), 1e-12, 0, equal_nan=True):
            return entry
    raise MamissError(
        f"The {link.name} link cannot be exported, since a file holds no code. Use one of "
        "statsmodels' own links, such as Log, Logit, Probit, CLogLog or Power."
    )
