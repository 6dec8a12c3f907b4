"""Time the default call on a grid of models, sizes and gaps, and print the slowest cells."""

import argparse
import itertools
import signal
import time
import timeit
import warnings
from functools import partial

import numpy as np
import pandas as pd
from baselines import loop
from calls import with_covariates
from frames import scattered, simulate

from mamiss import ModelAverage

SURVEY = {"groups": "g", "strata": "three", "sample_weights": "weight"}
# The kind of response, the formula around its covariates, and the options.
MODELS = {
    "linear": ("gaussian", "y ~ {}", {}),
    "logit": ("binomial", "y ~ {}", {"family": "binomial"}),
    "gamma": ("times", "y ~ {}", {"family": "gamma"}),
    "negative binomial": ("counts", "y ~ {}", {"family": "negativebinomial"}),
    "ordinal": ("levels", "y ~ {}", {"family": "ordinal"}),
    "multinomial": ("levels", "y ~ {}", {"family": "multinomial"}),
    "Cox": ("times", "Surv(y, event) ~ {} + strata(three)", {}),
    "linear mixed": ("gaussian", "y ~ {} + (1 | g)", {}),
    "mixed logit": ("binomial", "y ~ {} + (1 | g)", {"family": "binomial"}),
    "random slope": ("gaussian", "y ~ {} + (x1 | g)", {}),
    "panel": ("gaussian", "y ~ {} | g + s", {"groups": "g"}),
    "Poisson panel": ("poisson", "y ~ {} | g + s", {"groups": "g", "family": "poisson"}),
    "survey logit": ("binomial", "y ~ {}", {"family": "binomial", **SURVEY}),
    "two-stage": ("gaussian", "y ~ {} + [x1 ~ z]", {}),
}
SIZES = ((200, 10), (200, 25), (2000, 25), (20_000, 10))
# The share of rows that stay complete when each covariate is missing independently.
GAPS = {"none": 1.0, "response": 1.0, "scattered": 0.65, "mostly incomplete": 0.3}
STEPS = ("fit", "summary", "fittedvalues", "predict")


def frame(kind, rows, columns, gaps):
    data = scattered(rows, 1 - GAPS[gaps] ** (1 / columns), columns, kind)
    lost = np.random.default_rng(3).random(rows) < 0.2 * (gaps == "response")
    return data.assign(y=data["y"].mask(lost), weight=1.0 + data["three"])


def _stop(*_):
    raise TimeoutError


def timed(model, rows, columns, gaps, most):
    """The seconds of each step. One that is still running after `most` in all ends the cell."""
    kind, text, options = MODELS[model]
    data, held = frame(kind, rows, columns, gaps), {}
    text = with_covariates(text, data.drop(columns=["x1"] * ("[x1" in text)))
    new = data.head(20).assign(x2=np.nan)
    declared = partial(ModelAverage.from_formula, text, data, **options)
    calls = (
        lambda: held.update(fit=declared().fit(progress=False)),
        lambda: str(held["fit"].summary()),
        lambda: held["fit"].fittedvalues,
        lambda: held["fit"].predict(new),
    )
    seconds = dict.fromkeys(STEPS, np.nan)
    signal.signal(signal.SIGALRM, _stop)
    signal.alarm(most)
    for step, call in zip(STEPS, calls, strict=True):
        start = time.perf_counter()
        try:
            call()
        except TimeoutError:
            seconds[step] = np.inf
            break
        seconds[step] = time.perf_counter() - start
    signal.alarm(0)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(MODELS)}")
    parser.add_argument("--most", type=int, default=120, help="seconds for a cell")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    found, yardstick = {}, simulate(12, 1000)
    for model in arguments.models or MODELS:
        unit = min(timeit.repeat(lambda: loop(yardstick), number=1, repeat=2))
        for (rows, columns), gaps in itertools.product(SIZES, GAPS):
            cell = model, rows, columns, gaps
            found[cell] = {k: v / unit for k, v in timed(*cell, arguments.most).items()}
            print(*cell, *(f"{v:.1f}" for v in found[cell].values()), sep="; ", flush=True)
    table = pd.DataFrame(found).T.rename_axis(["model", "rows", "columns", "gaps"])
    table["all"] = table.sum(axis=1)
    print(f"\nIn loops; the median of {len(table)} cells is {table['all'].median():.1f}.")
    print(table.nlargest(15, "all").round(1).to_string())


if __name__ == "__main__":
    main()
