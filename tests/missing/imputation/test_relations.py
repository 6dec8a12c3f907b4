"""A column that is an exact function of others stays so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import imputed, simulate

from mamiss import Impute


def people():
    data, rng = simulate(600), np.random.default_rng(2)
    return data.assign(
        exper=np.rint(np.clip(10 + 4 * data["a"], 0, 30)),
        educ=np.rint(13 + 2 * data["b"]),
        wage=np.exp(2 + data["c"] / 2),
        height=rng.normal(1.7, 0.1, 600),
        mass=rng.normal(70, 8, 600),
        urban=1.0 * (rng.random(600) < 0.5),
        state=rng.integers(8, size=600).astype(str),
    )


RELATIONS = {
    "square": ("exper + k", lambda d: d["exper"] ** 2),
    "scaled square": ("a + k", lambda d: d["a"] ** 2 / 100),
    "logarithm": ("wage + k", lambda d: np.log(d["wage"])),
    "threshold": ("a + k", lambda d: 1.0 * (d["a"] > 0.5)),
    "product": ("a + urban + k", lambda d: d["a"] * d["urban"]),
    "sum": ("np.sqrt(exper) + educ + k", lambda d: d["exper"] + d["educ"] + 6),
    "index": ("height + mass + k", lambda d: d["mass"] / d["height"] ** 2),
    "nested levels": ("I(state == '1') + k", lambda d: 1.0 * (d["state"].astype(str) < "4")),
}


@pytest.mark.slow
@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("name", RELATIONS)
def test_it_holds_in_every_imputation(name, together):
    right, function = RELATIONS[name]
    data, rng = people(), np.random.default_rng(0)
    data["k"] = function(data).astype(np.float32 if name == "logarithm" else float)
    hidden = rng.random(600) < 0.2
    for column in [c for c in data.columns.drop(["y", "t", "g", "b", "c"]) if c in right]:
        data[column] = data[column].mask(hidden if together else rng.random(600) < 0.2)
    res = imputed([f"y ~ {right}"], data, Impute(m=3))
    for frame in res.imputations:
        assert_allclose(frame["k"], function(frame), rtol=1e-5, atol=1e-6)
    assert not res.imputations[0].equals(res.imputations[1])
    assert "Kept as exact functions" in res.summary().extra_txt


def test_it_holds_after_a_shift():
    data = people().assign(k=lambda d: d["exper"] ** 2)
    data.loc[:99, ["exper", "k"]] = np.nan
    res = imputed(["y ~ exper + k"], data, Impute(m=2, shift={"exper": 2}))
    assert_allclose(res.imputations[0]["k"], res.imputations[0]["exper"] ** 2)


def test_an_auxiliary_copy_of_the_response():
    data = people().assign(lwage=lambda d: 2 + d["y"] / 4, wage=lambda d: np.exp(d["lwage"]))
    data.loc[:50, ["lwage", "wage"]] = data.loc[40:90, "c"] = np.nan
    frame = imputed(["lwage ~ a + c"], data, Impute(m=2, auxiliary=["wage"])).imputations[0]
    assert_allclose(frame["lwage"], np.log(frame["wage"]), rtol=1e-6)


@pytest.mark.slow
def test_close_but_inexact_columns_are_left_alone(card):
    formula = "lwage ~ educ + exper + expersq + black + south + IQ + KWW + fatheduc + motheduc"
    assert "exact functions" not in imputed([formula], card, Impute(m=2)).summary().extra_txt


def test_dummies_of_one_categorical_stay_exclusive():
    data = people().assign(q=lambda d: 1.0 * (d["g"] == "q"), r=lambda d: 1.0 * (d["g"] == "r"))
    data.loc[:200, ["q", "r"]] = np.nan
    filled = pd.concat(imputed(["y ~ a + q + r"], data, "impute").imputations).loc[range(201)]
    assert (filled["q"] + filled["r"]).max() == 1
    assert_allclose(filled[["q", "r"]].mean(), 1 / 3, atol=0.08)


def test_a_relation_that_an_incomplete_row_contradicts_is_none():
    data = simulate().assign(p=lambda d: 1.0 * (d["b"] > 0), q=lambda d: 1.0 * (d["c"] > 0))
    data["r"] = data["p"] * data["q"]
    data.loc[0, ["p", "q", "r"]] = np.nan, 0.0, 1.0
    res = imputed(["y ~ p + q + r"], data, Impute(m=3))
    assert all(frame["p"].isin([0, 1]).all() for frame in res.imputations)


def with_stored_curve(curve):
    """Return a fit in which z is this function of x, and some new rows that have both."""
    rng = np.random.default_rng(0)
    x, error = rng.uniform(0, 30, 400), rng.normal(size=400)
    full = pd.DataFrame({"x": x, "z": curve(x), "y": 0.2 * x + error})
    data = full.mask(np.outer(np.arange(400) < 60, [True, True, False]))
    return imputed(["y ~ x + z"], data, "impute"), full[100:140]


def test_a_new_row_learns_of_a_number_from_its_stored_logarithm():
    res, new = with_stored_curve(np.log1p)
    errors = res.predict(new.assign(x=np.nan)) - res.predict(new)
    errors_without = res.predict(new.assign(x=np.nan, z=np.nan)) - res.predict(new)
    assert errors.std() < 0.5 * errors_without.std()


@pytest.mark.filterwarnings("ignore:In row .* is imputed near")
def test_a_stored_square_that_has_two_roots_is_averaged_over_both():
    res, new = with_stored_curve(lambda x: (x - 15) ** 2)
    over_both_roots = (res.predict(new) + res.predict(new.assign(x=30 - new["x"]))) / 2
    distance_of_one_root = (res.predict(new) - over_both_roots).abs().mean()
    distance = (res.predict(new.assign(x=np.nan)) - over_both_roots).abs().mean()
    assert distance < 0.4 * distance_of_one_root


@pytest.mark.parametrize("kind", ["number", "whole", "few values", "trait"])
def test_the_sign_behind_an_observed_square_is_drawn_with_the_response(kind):
    rng = np.random.default_rng(0)
    group = np.arange(600) // (3 if kind == "trait" else 1)
    x = rng.normal(size=600)[group]
    x = {"whole": np.rint(20 * x), "few values": np.rint(2 * x)}.get(kind, x)
    full = pd.DataFrame({"x": x, "square": x**2, "group": group})
    full["y"] = x / x.std() + 0.5 * x**2 / x.var() + 0.5 * rng.normal(size=600)
    data = full.assign(x=full["x"].mask(rng.random(600)[group] < 0.3))
    options = {"groups": "group"} if kind == "trait" else {}

    res = imputed(["y ~ x + square"], data, Impute(m=5), **options)
    for frame in res.imputations:
        assert_allclose(frame["x"] ** 2, full["square"], atol=1e-4 * full["square"].max())
    # A sign that is chosen blindly is wrong in 15% of the rows, and makes the slope 0.7.
    assert res.params["x"] * x.std() == pytest.approx(1, abs=0.07)
