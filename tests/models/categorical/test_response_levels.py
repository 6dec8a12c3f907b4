"""The levels of a response: their order and names, and those that are rare or absent."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import MODEL, assert_same, fit, graded

from mamiss import CV, Focus, Impute, MamissError, MamissWarning, ModelAverage, compare

LEVELS, NAMES = ["low", "medium", "high"], ["a", "b", "c"]
both = pytest.mark.parametrize("family", ["ordinal", "multinomial"])


def test_the_order_is_the_declared_one_or_that_of_numbers():
    data = graded(5)
    res, codes = fit(MODEL, data, family="ordinal"), data["y"].cat.codes
    assert list(res.params.index) == [*NAMES, "low|medium", "medium|high"]
    assert_allclose(res.predict(which="linear"), data[NAMES] @ res.params[NAMES])
    text = data.assign(y=data["y"].astype(str))
    for formula, frame in (
        (MODEL, data.assign(y=10.0**codes)),
        (MODEL, data.assign(y=data["y"].cat.add_categories("unused"))),
        (MODEL, data.assign(y=pd.Categorical(codes, [2, 0, 1]))),
        (f"C(y, levels={LEVELS}) ~ a + b + c", text),
        (f"{MODEL} - 1", data),
    ):
        assert_same(fit(formula, frame, family="ordinal"), res)
    assert_same(ModelAverage(data["y"], data[NAMES], family="ordinal").fit(), res)
    backwards = fit(MODEL, data.assign(y=-codes), family="ordinal")
    assert_allclose(backwards.params[NAMES], -res.params[NAMES], atol=1e-7)
    for formula, frame in (
        (MODEL, text),
        ("C(y) ~ a", text),
        (MODEL, text.astype({"y": "category"})),
    ):
        with pytest.raises(MamissError, match="no order is declared"):
            fit(formula, frame, family="ordinal")


@pytest.mark.parametrize("options", [{}, {"groups": "firm"}, {"candidates": "flexible"}], ids=str)
def test_the_reference_level_changes_no_prediction(options):
    data = graded(6, "b")
    res = fit(MODEL, data, family="multinomial", **options)
    for formula, frame in (
        (MODEL, data.assign(y=data["y"].astype(str))),
        ("C(y, Treatment('medium')) ~ a + b + c", data),
    ):
        other = fit(formula, frame, family="multinomial", **options).predict()
        assert other.columns[0] != "low"
        assert_allclose(other[LEVELS], res.predict(), atol=1e-5)


def test_tables_and_hypotheses_go_by_level():
    res = fit(MODEL, graded(7), Focus("[high] a"), family="multinomial")
    difference = res.params["high", "a"] - res.params["medium", "a"]
    assert_allclose(res.t_test("[high] a = [medium] a").effect, difference)
    table = res.summary(keep="a", labels={"a": "Age", "high": "Top"}, only_coefficients=True)
    assert [row[0].data for row in table.tables[0][1:]] == ["[medium] Age", "[Top] Age"]
    assert "[medium]" not in compare([res], keep="high").as_text()
    with pytest.raises(MamissError, match=r"2 coefficients. Choose one of '\[medium\] a'"):
        fit(MODEL, graded(7), Focus("a"), family="multinomial")


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MamissWarning)
        res = fit(*arguments, **options)
    return res, " ".join(str(own.message) for own in caught)


@pytest.mark.parametrize(("count", "rare"), [(9, True), (10, False)])
def test_a_rare_level_is_named(count, rare):
    data = graded(8).astype({"y": str})
    data.loc[: count - 1, "y"] = "other"
    text = said(MODEL, data, family="multinomial")[1]
    assert ("'other' (9 rows)" in text) == rare == bool(text)


def test_a_separated_level_is_named_even_if_it_is_the_reference():
    data = graded(8)
    text = said(MODEL, data.assign(c=data["c"] + 20 * (data["y"] == "low")), family="multinomial")[
        1
    ]
    assert "The level 'low' of 'y' is separated: it is predicted perfectly" in text
    data["c"] = 1 * ((data["year"] == 0) & (data["y"] != "medium"))
    assert "'medium' of 'y' is separated: it is ruled" in said(MODEL, data, family="multinomial")[1]


@both
@pytest.mark.parametrize("level", LEVELS)
def test_a_level_that_the_complete_rows_lack_has_no_chance_there(family, level):
    data = graded(9)
    data["b"] = data["b"].mask(data["y"] == level)
    options = {"family": family, "fit_options": {"se": "buckland", "cov_type": "HC0"}}
    res, text = said([MODEL], data, missing="drop", **options)
    assert f"No complete row has the level {level!r}" in text
    found, other = (
        res.get_prediction(data.dropna()),
        fit([MODEL], data.dropna(), **options),
    )
    assert found.predicted_mean[level].max() < 1e-6
    assert_allclose(found.predicted_mean.drop(columns=level), other.predict(), atol=1e-6)
    assert_allclose(found.se_mean.drop(columns=level), other.get_prediction().se_mean, atol=1e-5)


@both
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_level_seen_once_survives_folds_resamples_and_imputation(family):
    data = graded(10, "b").assign(y=lambda d: 1.0 * d["y"].cat.codes)
    data.loc[data.dropna().index[0], "y"] = 1.5
    res = fit(
        MODEL, data, CV(3, repeats=1), family=family, missing=Impute(m=2), fit_options={"rng": 0}
    )
    assert res.importance["a"] > 0.7 and not res.bootstrap(5, rng=0).failures.sum()
    found = res.validate(2)
    assert found.nobs == len(data) - 1 and np.isfinite(found.scores["deviance"])


@both
@pytest.mark.parametrize("imputer", ["smc", "em"])
def test_an_imputed_response_is_one_of_its_levels_and_follows_the_covariates(family, imputer):
    data = graded(11, "b").assign(y=lambda d: 10.0 ** d["y"].cat.codes)
    hidden = data.index % 3 == 0
    res = fit(
        MODEL,
        data.assign(y=data["y"].mask(hidden)),
        family=family,
        missing=Impute(imputer, m=4),
        fit_options={"rng": 0},
    )
    drawn = pd.concat([own[hidden] for own in res.imputations])
    assert set(drawn["y"]) == {1, 10, 100} and res.nobs == len(data)
    expected = data[["a", "y"]].corr("spearman").iloc[0, 1]
    assert abs(drawn[["a", "y"]].corr("spearman").iloc[0, 1] - expected) < 0.2


def test_counts_given_as_sampling_weights_are_warned_of():
    with pytest.warns(MamissWarning, match="look like counts"):
        fit([MODEL], graded().assign(Freq=3), family="ordinal", sample_weights="Freq")


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ a + (1 | firm)", "ordinal", "random effects"),
        ("y ~ a | firm", "multinomial", "absorbing effects"),
        ("y ~ a + offset(b)", "multinomial", "no one level"),
        ("v ~ a", "multinomial", "at most 50 levels"),
        ("v ~ a", "ordinal", "at most 101 levels"),
        ("cbind(year, firm) ~ a", "ordinal", "one row for each case"),
        ("I(year < 9) ~ a", "ordinal", r"constant \(True\)"),
        ("y ~ a", "ordnial", "Did you mean 'ordinal'"),
        ("y ~ a", "binomial", "family='ordinal' or 'multinomial'"),
        ("Surv(t) ~ a", "ordinal", "Leave family out"),
    ],
)
def test_what_cannot_be_fitted_is_explained(formula, family, message):
    with pytest.raises(MamissError, match=message):
        fit(formula, graded(), family=family)
