"""The links and response scales that an exported file can hold.

A *response scale* turns linear predictors into what the user gets: a mean, a hazard ratio, or the
probabilities of a response's levels.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from ..exceptions import MamissError
from ..fitting.categories.links import Cumulative, Softmax
from ..fitting.link import Link
from ..formula.portable.vocabulary import evaluate_constant
from ..spec.scale import HazardRatioScale, LevelScale, ResponseScale
from .describing import describe_levels
from .file import read_number

# Each of these links gives a valid mean for every linear predictor, so that mean can be averaged
# over the normal distribution of a row's gaps.
UNBOUNDED_LINKS = {
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
}
# These are all the links that a file can name, except "power", which has a parameter.
_NAMED_LINKS = {"identity": links.Identity, "logc": links.LogC, **UNBOUNDED_LINKS}

# Two links are the same if their means agree, but for rounding, at these arbitrary points.
_PROBE_ETA = (-2.3, -0.4, 0.3, 0.9, 2.1)
_SAME_MEANS = 1e-12


def describe_scale(scale: ResponseScale, response: str) -> dict[str, Any]:
    """Return a file's entries for the link, and for any levels of the `response`.

    A hazard ratio is marked by the entry "reference", which the caller adds.
    """
    has_several_predictors = bool(scale.link.shape)
    if has_several_predictors and not isinstance(scale, LevelScale):
        raise MamissError(
            "This model cannot be exported, since a file cannot say how its several linear "
            "predictors give a mean. Predict from the results."
        )

    entries: dict[str, Any] = {"link": _describe_link(Link(scale.link.source))}
    if isinstance(scale, LevelScale):
        levels = describe_levels(response, scale.columns)
        entries["levels"] = {"values": levels, "ordered": scale.ordered}
    return entries


def read_scale(content: Mapping[str, Any]) -> ResponseScale:
    """Return the response scale of a file's predictor."""
    link = _read_link(content["link"])
    if "levels" in content:
        return _read_level_scale(content["levels"], link)
    if "reference" in content:
        return HazardRatioScale(link)
    return ResponseScale(link)


def _read_level_scale(entry: Mapping[str, Any], link: Link) -> LevelScale:
    """Return the scale of an ordinal or a multinomial response."""
    levels = tuple(evaluate_constant(entry["values"]))
    is_ordered = bool(entry["ordered"])
    possible_links = ("logit", "probit") if is_ordered else ("logit",)
    if len(levels) < 2 or link.name not in possible_links:
        raise ValueError("its levels do not suit its link")

    link_class = Cumulative if is_ordered else Softmax
    return LevelScale(link_class(link.source, levels), is_ordered)


def _describe_link(link: Link) -> dict[str, Any]:
    """Return the entry of the known link that gives the same means as this one.

    The link's class is not trusted, since a user's subclass may do anything.
    """
    possible_entries: list[dict[str, Any]] = [{"name": name} for name in _NAMED_LINKS]
    possible_entries.append({"name": "power", "power": float(getattr(link.source, "power", 1))})

    eta = np.array(_PROBE_ETA)
    means = link.mean(eta)
    for entry in possible_entries:
        stored_means = _read_link(entry).mean(eta)
        if np.allclose(stored_means, means, rtol=_SAME_MEANS, atol=0, equal_nan=True):
            return entry
    raise MamissError(
        f"The {link.name} link cannot be exported, since a file holds no code. Use one of "
        "statsmodels' own links, such as Log, Logit, Probit, CLogLog or Power."
    )


def _read_link(entry: Mapping[str, Any]) -> Link:
    if entry["name"] == "power":
        return Link(links.Power(read_number(entry, "power")))
    link_class = _NAMED_LINKS[entry["name"]]
    return Link(link_class())
