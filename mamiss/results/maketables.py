"""Making maketables read its plug-in attributes from our results."""

from __future__ import annotations

import sys
from typing import Any


def prefer_plugin() -> None:
    """Put the plug-in reader first for our results, if maketables is loaded.

    It takes any object with params, bse and pvalues for statsmodels', before it looks
    for the plug-in, and would print an excluded coefficient as a precise zero.
    """
    module: Any = sys.modules.get("maketables.extractors")
    registry = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if registry is None or any(type(own).__module__ == __name__ for own in registry):
        return

    class Extractor(module.PluginExtractor):
        def can_handle(self, model: Any) -> bool:
            return type(model).__module__.startswith("mamiss.") and super().can_handle(model)

    registry.insert(0, Extractor())
