"""Gaps are treated alike whatever the units, transforms and labels of the variables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import MODEL, assert_same, fit, imputed, panel

from mamiss import Impute

# A term, and the variable that gives a standard normal z as that term's value.
TRANSFORMS = {
    "np.log({})": lambda z: np.exp(3 * z),
    "np.log10({} / 1000)": lambda z: 10 ** (z + 1),
    "np.sqrt({})": lambda z: (z + 6) ** 2,
    "I(1 / {})": lambda z: 1 / (z + 6),
    "np.log1p({})": lambda z: np.floor(np.exp(1.5 + 1.5 * z)),
    "I({} / 1000)": lambda z: 1000 * z,
}


def drawn(seed, family):
    """Few rows a column, two close covariates, and gaps that depend on the response."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(70, 160))
    data = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("n")
    z = rng.normal(size=n)
    x = 0.85 * z + 0.5 * rng.normal(size=n)
    y = x + rng.normal(size=n) if family == "gaussian" else rng.poisson(np.exp(0.5 + 0.5 * x))
    return data.assign(y=y), z, np.where(rng.random(n) < expit(y - y.mean() - 1), np.nan, x)


def assert_alike(res, other, yardstick):
    """Twenty imputations with half the information missing differ by 0.22 of their error."""
    assert (abs(res.params.to_numpy() - other.params.to_numpy()) < 0.5 * yardstick.to_numpy()).all()
    assert_allclose(res.bse, other.bse, rtol=0.3)


def transformed(seed, term, family):
    """Return raw data, the terms that transform z and x, and data with those terms stored."""
    data, z, x = drawn(seed, family)
    data = data.assign(z=TRANSFORMS[term](z), x=TRANSFORMS[term](x))
    terms = {name: term.format(name) for name in "zx"}
    stored = data.assign(
        **{k: eval(own, {"np": np, "I": np.asarray}, data) for k, own in terms.items()}
    )
    return data, terms, stored


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In row .* is imputed near")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("seed", "term"), list(enumerate(TRANSFORMS)))
def test_a_transform_in_the_formula_or_stored_as_a_column(seed, term, family):
    data, terms, stored = transformed(seed, term, family)
    right = " + ".join(data.columns[:6])
    res = imputed([f"y ~ {right} + {terms['z']} + {terms['x']}"], data, "impute", family=family)
    other = imputed([f"y ~ {right} + z + x"], stored, "impute", family=family)
    dropped = smf.glm(f"y ~ {right} + z + x", stored, family=res.model.family).fit()
    assert_alike(res, other, dropped.bse)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("seed", "term"), list(enumerate(TRANSFORMS)))
def test_a_transform_is_balanced_as_its_stored_column_is(seed, term, family):
    data, terms, stored = transformed(seed, term, family)
    options = {"family": family, "missing": "balance"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Few complete rows resemble")
        res = fit(f"y ~ n0 + {terms['z']} + {terms['x']}", data, **options)
        assert_same(res, fit("y ~ n0 + z + x", stored, **options), 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In row .* is imputed near")
@pytest.mark.parametrize("largest", [0.7, 0.95, 45, 60, 95, 1e4])
@pytest.mark.parametrize("shape", ["normal", "skewed"])
def test_units_in_which_a_variable_looks_like_a_share(shape, largest):
    data, z, x = drawn(1, "gaussian")
    x = x + 6 if shape == "normal" else np.exp(0.5 * x)
    data = data.assign(z=z, x=x / np.nanmax(x) * 7)
    res = imputed(["y ~ ."], data, "impute")
    other = imputed(["y ~ ."], data.assign(x=data["x"] * largest / 7), "impute")
    moved = abs(other.params["x"] * largest / 7 - res.params["x"])
    assert moved < 0.5 * sm.OLS(data["y"], data.assign(y=1), missing="drop").fit().bse["x"]


def test_other_labels_for_groups_and_levels_under_balancing():
    data = panel(2, gaps="bg", firms=40)
    other = data.assign(
        firm=np.random.default_rng(0).permutation(40)[data["firm"]],
        g=data["g"].map({"p": "z", "q": "y", "r": "x"}),
    )
    res, again = (
        fit(f"{MODEL} + g", own, missing="balance", groups="firm") for own in (data, other)
    )
    assert_allclose(again.row_weights, res.row_weights, rtol=1e-6)
    ours, theirs = (own.summary_frame().loc[["a", "b", "c"]] for own in (res, again))
    assert_allclose(theirs, ours, rtol=1e-5, atol=1e-8)


def test_other_labels_for_groups_under_imputation():
    data = panel(2, gaps="b", firms=40)
    other = data.assign(firm=np.random.default_rng(0).permutation(40)[data["firm"]])
    res, again = (imputed([MODEL], own, "impute", groups="firm") for own in (data, other))
    assert_alike(res, again, smf.ols(MODEL, data).fit().bse)


def test_a_rate_is_imputed_alike_in_any_units():
    data = panel(0, "gamma", "b")
    res, other = (
        imputed([MODEL], data.assign(y=unit * data["y"]), Impute(m=3), family="poisson")
        for unit in (1e-4, 1e3)
    )
    assert_allclose(res.tvalues[1:], other.tvalues[1:], rtol=0.02)
