"""A file predicts what the results do, for fits and rows that are drawn at random."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import censored, endogenous, exported, fit, graded, overdispersed, panel

from mamiss import Flexible, Impute, MamissError, MamissWarning


def of_family(family):
    return lambda seed: panel(seed, family, firms=40)


# Each has its response, what follows its terms, its family and its data.
KINDS = {
    "linear": ("y", "", "gaussian", of_family("gaussian")),
    "logit": ("y", "", "binomial", of_family("binomial")),
    "poisson": ("y", " + offset(np.log(t))", "poisson", of_family("poisson")),
    "gamma": ("y", "", "gamma", of_family("gamma")),
    "negative binomial": ("y", "", "negativebinomial", overdispersed),
    "cox": ("Surv(time, event)", "", "gaussian", censored),
    "stratified cox": ("Surv(time, event)", " + strata(year)", "gaussian", censored),
    "ordinal": ("y", "", "ordinal", graded),
    "multinomial": ("y", "", "multinomial", graded),
    "mixed logit": ("y", " + (1 | firm)", "binomial", of_family("binomial")),
    "random slopes": ("y", " + (1 + a | firm)", "poisson", of_family("poisson")),
    "absorbed": ("y", " | firm + year", "gaussian", of_family("gaussian")),
    "absorbed poisson": ("y", " | firm", "poisson", of_family("poisson")),
    "instruments": ("y", " + [c ~ z + u]", "gaussian", endogenous),
}
TERMS = [
    "a + b + g",
    "a * b + np.log(v)",
    "a * g + b",
    "a + b + I(b**2) + I(v > 1)",
    "a + cr(b, df=3, constraints='center') + C(g, Sum)",
    "a + b + g * on",  # One of its cells is empty.
    "a + b + twice",  # This is collinear with b.
]
STRATEGIES = ["auto", "available", "balance", "impute", "zero", "drop", "stepwise"]
STRATEGIES += ["flexible", "no indicators"]
COVARIATES = ["a", "b", "g", "v", "on", "twice", "t"]


def with_more_columns(data, rng):
    is_on = (rng.random(len(data)) < 0.5) & (data["g"] != "r")
    is_on |= (data["g"] == "r") & (rng.random(len(data)) < 0.1) & (len(data) % 2 == 0)
    return data.assign(on=is_on.map({True: "yes", False: "no"}), twice=2 * data["b"])


def blanked(data, columns, share, rng):
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in columns})


def outcome_of(call):
    """The predictions, and how many warnings came with them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MamissWarning)
        return call(), len(caught)


def check_one_fit(kind, seed, folder):
    """Return whether the drawn fit was made, and not refused."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    response, ending, family, make = KINDS[kind]
    if kind == "instruments":
        ending = ending.replace("[c", "[d")
    terms, strategy = rng.choice(TERMS), rng.choice(STRATEGIES)
    options = {"missing": Impute(m=2) if strategy == "impute" else str(strategy)}
    if strategy in ("flexible", "stepwise"):
        options = {"candidates": str(strategy)}
    elif strategy == "no indicators":
        options = {"candidates": Flexible(indicators=False)}

    data, new = (with_more_columns(make(seed + shift), rng) for shift in (0, 1000))
    if kind == "instruments":
        data, new = (frame.assign(d=frame["a"], a=frame["c"]) for frame in (data, new))
    gaps = rng.choice(["b", "g", "v"], rng.integers(4), replace=False)
    data = blanked(data, gaps, rng.choice([0.03, 0.2]), rng)
    new = blanked(new[:60].assign(firm=lambda rows: rows["firm"] * 5), COVARIATES, 0.25, rng)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MamissWarning)
        try:
            formula = f"{response} ~ {terms}{ending}"
            res = fit(formula, data, family=family, fit_options={"rng": seed}, **options)
        except MamissError:
            return False
        predictor = exported(res, folder, identifiers=True)

    calls = [lambda own: own.predict(new), lambda own: own.predict(new, which="linear")]
    if "Surv" in response:
        calls.append(lambda own: own.predict(new, reference="mean"))
        calls.append(lambda own: own.predict_survival(new, [2, 9]))
        calls.append(lambda own: own.predict_survival(new, [2, 9], given=4))
    if "(1" in ending:
        calls.append(lambda own: own.predict(new, random_effects=True))
    for call in calls:
        expected, n_expected = outcome_of(lambda call=call: call(res))
        found, n_found = outcome_of(lambda call=call: call(predictor))
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9, err_msg=f"{formula}, {strategy}")
        assert pd.notna(expected).any(axis=None)
        assert bool(n_found) == bool(n_expected)
    return True


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_equals_the_results(kind, tmp_path):
    assert any(check_one_fit(kind, seed, tmp_path) for seed in range(5))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_equals_the_results_for_more_fits(kind, tmp_path):
    assert sum(check_one_fit(kind, seed, tmp_path) for seed in range(5, 17)) >= 4
