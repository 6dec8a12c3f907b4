"""Each workload: its data, its call, the check of its answer, and its target."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from answers import (
    beats_screening,
    near_the_full_data,
    near_the_search,
    optimal_jackknife,
    predicts_new_rows,
    recovers_the_effects,
    recovers_the_truth,
    same_as_clustered,
    same_as_feols,
    same_as_imputed_fit,
    same_as_its_frames,
    same_as_loop,
    same_as_sample,
    same_as_shifted_fit,
    same_as_statsmodels,
    same_candidates,
    same_draws,
    same_for_another_seed,
    same_in_a_fold,
    same_logits,
    same_pooled,
    same_spread,
)
from baselines import loop, mixedlm, mnlogit, negative_binomial, ordered_logit, phreg, sampled_loop
from calls import (
    CARD,
    CLUSTERED,
    FIRMS,
    average,
    bootstrap,
    by_default,
    default_bootstrap,
    feols,
    fit_and_predict,
    fitted,
    flexible,
    one_ols,
    panel,
    panel_bootstrap,
    screened,
    validated,
)
from frames import (
    card,
    clinical,
    clustered,
    firms,
    mixed_data,
    model_data,
    scattered,
    simulate,
    sparse_gaps,
    wagepan,
    wide,
)

from mamiss import Impute


@dataclass(frozen=True)
class Workload:
    """`target` is the most time allowed, as a multiple of the baseline's.

    Without a `baseline` of its own, a workload is measured against the loop. One that only
    repeats another is not `scaled` to ten times the rows. A baseline that is a sample stands
    for so many `repeats` of itself. `peer_target` is a multiple of the time that R takes.
    A check of robustness has a fit for its `data`.
    """

    title: str
    data: Callable[[int], Any]
    rows: int
    run: Callable
    check: Callable
    target: float
    baseline: Callable[[], Callable] | None = None
    most_bytes: float = np.inf
    peer: str | None = None
    peer_target: float = np.inf
    scaled: bool = True
    repeats: int = 1
    runs: int = 5


def everyday(title, data, rows, run, check, target, runs=5, **options):
    run, check = partial(run, **options), partial(check, **options)
    return Workload(title, data, rows, run, check, target, scaled=False, runs=runs)


def new_model(title, kind, text, target, one=None, **options):
    terms = " + ".join(f"x{j}" for j in range(1, 9))
    return Workload(
        f"256 {title}, AIC",
        partial(model_data, kind),
        1000,
        partial(average, method="aic", text=text.format(terms), candidates="all", **options),
        partial(same_as_sample, one=one) if one else recovers_the_truth,
        target,
        one and (lambda: partial(sampled_loop, model_data(kind, 1000), one)),
        repeats=8 if one else 1,
    )


def mixed(title, sloped, logit):
    text = "y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + " + (
        "(x1 | g)" if sloped else "(1 | g) + (1 | h)"
    )
    options = {"family": "binomial" if logit else "gaussian", "always": "x1", "candidates": "all"}
    return Workload(
        title,
        partial(mixed_data, sloped, logit),
        3000,
        partial(average, method="aic", text=text, **options),
        recovers_the_effects,
        target=2 if logit else 1 / 4,
        peer="MuMIn",
        peer_target=1 / 5 if logit else 1 / 10,
        scaled=False,
        runs=3,
    )


PANEL, LOGIT = ("y ~ {} | g + s", {"groups": "g"}), {"family": "binomial"}
# The title, the target, the arguments of `scattered`, the call, and whether it predicts its rows.
DEFAULT_CALLS = (
    ("A panel with gaps, 500 rows", 1, (500, 0.05), PANEL, False),
    ("The same, with fitted values", 5, (500, 0.05), PANEL, True),
    ("A panel with gaps, 5,000 rows", 4, (5000, 0.05), PANEL, False),
    (
        "A logit with 60 levels, with fitted values",
        5,
        (2000, 0.05, 10, "binomial"),
        ("y ~ {} + C(sixty)", LOGIT),
        True,
    ),
    (
        "Cox with three strata, balanced",
        0.5,
        (1000, 0.1, 10, "times"),
        ("Surv(y, event) ~ {} + strata(three)", {}),
        False,
    ),
    ("A mixed logit, imputed", 6, (1000, 0.1, 10, "binomial"), ("y ~ {} + (1 | g)", LOGIT), False),
    (
        "A logit of 30 columns, imputed",
        1,
        (2000, 0.05, 30, "binomial"),
        ("y ~ {}", LOGIT),
        False,
    ),
    ("200,000 rows, balanced", 6, (200_000, 0.1), ("y ~ {}", {}), False),
    ("3,000 rows, balanced", 0.25, (3000, 0.06), ("y ~ {}", {}), False),
    ("The same, imputed", 0.6, (3000, 0.06), ("y ~ {}", {"missing": "impute"}), False),
    (
        "A Poisson panel, 20,000 rows, imputed",
        10,
        (20_000, 0.11, 10, "poisson"),
        ("y ~ {} | g + s", {"groups": "g", "family": "poisson"}),
        False,
    ),
    (
        "A mixed logit, 20,000 rows, imputed",
        10,
        (20_000, 0.11, 10, "binomial"),
        ("y ~ {} + (1 | g)", LOGIT),
        False,
    ),
)


def default_call(title, target, shape, call, predicts):
    (rows, *rest), (text, options) = shape, call
    return Workload(
        title,
        lambda rows: scattered(rows, *rest),
        rows,
        partial(by_default, text=text, predicts=predicts, **options),
        partial(near_the_full_data, text=text, shape=shape, **options),
        target,
        scaled=False,
        runs=1 if target >= 6 else 3,
    )


def check_of_card(title, run, check, target):
    """Time one check of the README's fit, which is made beforehand, beside its imputed fit."""
    return Workload(
        title,
        lambda rows: average(card(rows), "auto", CARD, always="educ"),
        3010,
        run,
        check,
        target,
        baseline=lambda: partial(
            average, card(3010), "auto", CARD, always="educ", missing="impute"
        ),
        scaled=False,
    )


def million(method):
    return Workload(
        f"1,048,576 linear models, {method}",
        partial(simulate, 20),
        1000,
        partial(average, method=method.lower(), se="buckland", candidates="all"),
        same_candidates,
        target=3,
        most_bytes=1.5e9,
    )


WORKLOADS = {
    "1": Workload(
        "4,096 linear models, AIC",
        partial(simulate, 12),
        1000,
        partial(average, method="aic", se="buckland", candidates="all"),
        same_as_loop,
        target=1 / 40,
        peer="MuMIn",
    ),
    "2": Workload(
        "1,024 logits, AIC",
        partial(simulate, 10, logit=True),
        1000,
        partial(average, method="aic", se="buckland", candidates="all", family="binomial"),
        partial(same_as_loop, family=sm.families.Binomial()),
        target=1 / 50,
        baseline=lambda: partial(loop, simulate(10, 1000, logit=True), sm.families.Binomial()),
        peer="MuMIn",
    ),
    "3": Workload(
        "1,024 linear models, jackknife",
        partial(simulate, 10),
        1000,
        partial(average, method="jackknife", candidates="all"),
        optimal_jackknife,
        target=1 / 25,
        peer="MAMI",
    ),
    "4a": million("AIC"),
    "4b": million("Mallows"),
    "5": Workload(
        "1,000,000 rows, 16 patterns",
        partial(simulate, 12, gaps=4),
        1_000_000,
        partial(average, method="jackknife", candidates="patterns"),
        optimal_jackknife,
        target=1.5,
        baseline=one_ols,
        most_bytes=5 * 1_000_000 * 13 * 8,
        runs=1,
    ),
    "6": Workload(
        "20 EM imputations, 256 models",
        partial(simulate, 8, gaps=4),
        1000,
        partial(average, method="aic", candidates="all", missing=Impute("em")),
        same_pooled,
        target=1 / 3,
        peer="MAMI",
    ),
    "7": Workload(
        "18,975 columns, SCAD, MI-SIS",
        wide,
        120,
        screened,
        optimal_jackknife,
        target=4,
        most_bytes=1e9,
    ),
    "8": Workload("1,000 bootstrap fits", card, 3010, bootstrap, same_spread, target=4),
    "9": Workload(
        "20 compatible imputations, 1,024 models",
        lambda rows: card(rows)[["y", *CARD[4:].split(" + ")]],
        3010,
        partial(average, method="auto", missing="impute"),
        same_as_its_frames,
        target=3,
        peer="mice",
    ),
    "10": Workload(
        "A panel with two effects, cross-validated",
        wagepan,
        4360,
        panel,
        partial(same_as_feols, effects="nr + year"),
        target=1 / 4,
    ),
    "11": Workload(
        "1,000 bootstrap fits of it",
        wagepan,
        4360,
        panel_bootstrap,
        same_as_clustered,
        20,
        scaled=False,
    ),
    "12": Workload(
        "1,000,000 rows, 100,000 firms absorbed",
        firms,
        1_000_000,
        partial(average, method="auto", text=FIRMS),
        partial(same_as_feols, effects="firm + year"),
        target=3,
        baseline=lambda: partial(feols, FIRMS, firms(1_000_000), fixef_rm="none"),
        most_bytes=6 * 1_000_000 * 9 * 8,
        runs=1,
    ),
    "13": new_model("Cox models", "cox", "Surv(y, event) ~ {}", 1 / 50, phreg),
    "14": new_model("linear mixed models", "gaussian", "y ~ {} + (1 | g)", 1 / 50, mixedlm),
    "15": new_model("mixed logits", "binomial", "y ~ {} + (1 | g)", 3, family="binomial"),
    "16": new_model(
        "negative binomials",
        "negativebinomial",
        "y ~ {}",
        1 / 5,
        negative_binomial,
        family="negativebinomial",
    ),
    "17": Workload(
        "A wide logit",
        partial(sparse_gaps, logit=True),
        5000,
        partial(average, method="auto", family="binomial"),
        same_logits,
        target=1,
        scaled=False,
    ),
    "18": everyday("Fitted values, wide linear", sparse_gaps, 5000, fitted, near_the_search, 2),
    "19": everyday(
        "Fitted values, wide logit",
        partial(sparse_gaps, logit=True),
        5000,
        fitted,
        near_the_search,
        15,
        family="binomial",
    ),
    "20": everyday(
        "1,000 default bootstrap fits, linear",
        card,
        3010,
        default_bootstrap,
        same_draws,
        15,
        runs=1,
        text=CARD,
    ),
    "21": everyday(
        "1,000 default bootstrap fits, logit",
        clinical,
        418,
        default_bootstrap,
        same_draws,
        20,
        runs=1,
        family="binomial",
    ),
    "22": Workload(
        "Flexible averaging, 100,000 rows",
        partial(simulate, 20, gaps=20),
        100_000,
        flexible,
        predicts_new_rows,
        target=30,
        most_bytes=2e9,
        scaled=False,
        runs=1,
    ),
    "23": Workload(
        "Validating the README's fit",
        card,
        3010,
        validated,
        same_in_a_fold,
        target=12,
        baseline=lambda: partial(fit_and_predict, card(3010)),
        scaled=False,
    ),
    "24": Workload(
        "Regularized, 100 rows and 300 columns",
        partial(simulate, 300),
        100,
        partial(average, method="auto", se="buckland", candidates="regularized"),
        beats_screening,
        target=1,
        scaled=False,
    ),
    "25": Workload(
        "Sampled, 72 rows and 41 regressors",
        partial(simulate, 41),
        72,
        partial(average, method="bic", candidates="sampled"),
        same_for_another_seed,
        target=2,
        scaled=False,
    ),
    "26": mixed("64 linear models with a random slope", True, False),
    "27": mixed("64 linear models with crossed intercepts", False, False),
    "28": mixed("64 logits with a random slope", True, True),
    "29": mixed("64 logits with crossed intercepts", False, True),
    "30": new_model("ordinal logits", "ordinal", "y ~ {}", 1 / 30, ordered_logit, family="ordinal"),
    "31": new_model(
        "multinomial logits", "multinomial", "y ~ {}", 1 / 10, mnlogit, family="multinomial"
    ),
    **{str(key): default_call(*given) for key, given in enumerate(DEFAULT_CALLS, 32)},
    "44": check_of_card(
        "The README's effect under each strategy",
        lambda res: res.sensitivity("educ"),
        same_as_imputed_fit,
        target=1.5,
    ),
    "45": check_of_card(
        "Its tipping point",
        lambda res: res.tipping_point("educ", "IQ", "educ > 12"),
        same_as_shifted_fit,
        target=2,
    ),
    "46": Workload(
        "2,048 specifications with clustered errors",
        lambda rows: average(clustered(rows), "auto", CLUSTERED, always="x1", groups="g"),
        3000,
        lambda res: res.specifications("x1"),
        same_as_statsmodels,
        target=1,
        scaled=False,
    ),
}
