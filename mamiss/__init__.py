"""Frequentist model averaging with missing data.

Build a model with `ModelAverage.from_formula`, and call its `fit`. Three choices are independent,
and each is automatic by default. Each takes a name, or one of these classes for further options:

- which models are averaged (``candidates=``): `AllSubsets`, `Sampled`, `Screened`, `Flexible`;
- what is done about missing values (``missing=``): `Balance`, `Impute` (with `Shift`), `IPW`;
- what sets the weights (``method=`` of `fit`): `Jackknife`, `KL`, `CV`, `ARM`, `Focus`.

To read the code, start with `model.py` and then `pipeline.py`.
"""

from . import datasets
from .candidates.sampled.options import Sampled
from .candidates.screened import Screened
from .candidates.subsets import AllSubsets
from .exceptions import MamissError, MamissWarning
from .flexible.options import Flexible
from .missing.balancing.options import Balance
from .missing.imputation.options import Impute
from .missing.imputation.shifts.options import Shift
from .missing.ipw import IPW
from .model import ModelAverage
from .results.average import ModelAverageResults
from .results.bootstrap import BootstrapResults
from .results.comparison import compare
from .results.flexible.results import FlexibleResults
from .results.validation.loaded import load_predictor
from .screening import screen
from .weighting.criteria.arm import ARM
from .weighting.criteria.cv import CV
from .weighting.criteria.focus import Focus
from .weighting.criteria.jackknife import Jackknife
from .weighting.criteria.kl import KL

__version__ = "0.4.0"

__all__ = [
    "ARM",
    "CV",
    "IPW",
    "KL",
    "AllSubsets",
    "Balance",
    "BootstrapResults",
    "Flexible",
    "FlexibleResults",
    "Focus",
    "Impute",
    "Jackknife",
    "MamissError",
    "MamissWarning",
    "ModelAverage",
    "ModelAverageResults",
    "Sampled",
    "Screened",
    "Shift",
    "__version__",
    "compare",
    "datasets",
    "load_predictor",
    "screen",
]
