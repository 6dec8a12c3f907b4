"""The rows beneath the estimates in `compare`, the width of its table, and the F test."""

import csv

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import MODEL, buckland, censored, fit, graded, imputed, panel, simulate

from mamiss import Impute, MamissError, compare


def cells(fits, **options):
    lines = csv.reader(compare(fits, **options).tables[0].as_csv().splitlines())
    return {title: row for title, *row in lines if title}


def assert_pair_agrees(fits, *titles):
    table = cells(fits)
    for title in titles:
        ours, theirs = table[title]
        assert ours == theirs != ""


def test_r_squared_and_the_mean_are_those_of_statsmodels():
    data = simulate(gaps="b")
    ols = smf.ols(MODEL, data).fit()
    table = cells([fit([MODEL], data, missing="drop"), ols])
    assert table["R²"] == [f"{ols.rsquared:.3f}"] * 2
    assert table["Mean of response"] == [f"{data.dropna()['y'].mean():.4f}"] * 2

    weighted = smf.wls(MODEL, data, weights=data["v"]).fit()
    assert_pair_agrees([fit([MODEL], data, missing="drop", var_weights="v"), weighted], "R²")


def test_an_averages_r_squared_is_that_of_its_own_coefficients():
    data = simulate(40)
    res = fit(MODEL, data, "equal")
    own = 1 - (res.resid**2).mean() / data["y"].var(ddof=0)
    assert cells([res])["R²"] == [f"{own:.3f}"]
    assert own < smf.ols(MODEL, data).fit().rsquared - 0.005


def test_the_analogues_of_r_squared():
    data = simulate(family="binomial")
    logit = smf.logit(MODEL, data).fit(disp=0)
    assert_pair_agrees([fit([MODEL], data, family="binomial"), logit], "Pseudo R²")

    data = simulate(family="poisson")
    glm = smf.glm(MODEL, data, family=sm.families.Poisson(), exposure=data["t"]).fit()
    ours = fit([MODEL], data, family="poisson", exposure="t")
    assert_pair_agrees([ours, glm], "Pseudo R²", "Mean of response")

    data = graded()
    ordered = OrderedModel(data["y"], data[list("abc")], distr="logit").fit(method="bfgs", disp=0)
    assert_pair_agrees([fit([MODEL], data, family="ordinal"), ordered], "Pseudo R²")


def test_a_cox_model_has_a_concordance_and_no_mean():
    data = censored()
    res = fit("Surv(time, event) ~ a + b", data)
    time, event, risk = (v.to_numpy() for v in (data["time"], data["event"] == 1, res.fittedvalues))
    outlives = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    expected = (risk[:, None] > risk)[outlives & event[:, None]].mean()
    table = cells([res])
    assert table["Concordance"] == [f"{expected:.3f}"] and "Mean of response" not in table


def test_absorbed_effects_give_r_squared_overall_and_within():
    data = panel()
    dummies = smf.ols(f"{MODEL} + C(firm)", data).fit()
    within = 1 - dummies.ssr / smf.ols("y ~ C(firm)", data).fit().ssr
    table = cells([fit([f"{MODEL} | firm"], data)])
    assert (table["R²"], table["Within R²"]) == ([f"{dummies.rsquared:.3f}"], [f"{within:.3f}"])

    data = panel(family="poisson")
    glm = smf.glm(f"{MODEL} + C(firm)", data, family=sm.families.Poisson()).fit()
    assert_pair_agrees([fit([f"{MODEL} | firm"], data, family="poisson"), glm], "Pseudo R²")


@pytest.mark.parametrize("missing", ["balance", "impute"])
def test_the_mean_is_that_of_all_the_rows_that_the_fit_stands_for(missing):
    full = simulate(3000)
    is_gap = np.random.default_rng(0).logistic(size=3000) < full["y"] / 2 - 1
    data = full.assign(b=full["b"].mask(is_gap))
    table = cells([imputed([MODEL], data, missing), smf.ols(MODEL, full).fit()])
    assert table["Mean of response"] == [f"{full['y'].mean():.4f}"] * 2
    assert_allclose(*map(float, table["R²"]), atol=0.015)

    data = full.assign(y=full["y"].mask(data["b"].isna() & (full["a"] > 0)))
    mean = float(cells([imputed([MODEL], data, missing)])["Mean of response"][0])
    assert abs(mean - full["y"].mean()) < abs(data["y"].mean() - full["y"].mean())


def test_a_set_of_controls_becomes_one_row():
    data = simulate()
    fits = [fit([f"y ~ {right}"], data) for right in ("a", "a + g", "a + b + g")]
    table = cells(fits, controls={"Others": ["g", "b"]}, drop="Intercept")
    assert table["Others"] == ["no", "some", "yes"]
    assert "a" in table and not {"b", "g[T.q]", "Intercept"} & set(table)
    assert "b" in cells(fits, controls={"Others": ["g", "b"]}, keep="b")
    with pytest.raises(MamissError, match="controls names 'z'"):
        compare(fits, controls={"Others": "z"})


def test_rows_of_the_users_own():
    res = fit(MODEL, simulate())
    fits = {"One": res, "Two": res}
    rows = {"Sample": ["=All", None], "Year": 2020, "F": {"Two": 1 / 3}, "Trend": [True, False]}
    table = cells(fits, rows=rows, digits=2)
    expected = [["'=All", ""], ["2020", "2020"], ["", "0.33"], ["yes", "no"]]
    assert [table[title] for title in rows] == expected
    for bad, message in [
        ({"Sample": ["All"]}, "1 value for 2 fits"),
        ({"Sample": {"Three": 1}}, "'Three', which heads no column"),
        (["All", "Men"], "rows must be a dict"),
    ]:
        with pytest.raises(MamissError, match=message):
            compare(fits, rows=bad)


@pytest.mark.parametrize("options", [{"stars": True}, {"ci": True}])
def test_six_columns_fit_a_page_and_lose_nothing(options):
    data = panel(gaps="b", firms=60)
    strategies = ["balance", Impute(m=2), "available", "ipw", "drop"]
    fits = [imputed(MODEL, data, missing, "kl", groups="firm") for missing in strategies]
    report = compare([*fits, smf.ols(MODEL, data).fit()], digits=3, **options)
    text = report.tables[0].as_text()
    assert max(map(len, text.splitlines())) <= 78
    for cell in csv.reader(report.tables[0].as_csv().splitlines()):
        assert all(word.strip(",") in text for word in " ".join(cell).split())
    assert r"\footnotesize" in report.tables[0].as_latex_tabular()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3", "cluster"])
def test_the_f_test_is_that_of_statsmodels(cov_type):
    data = panel(firms=150)
    options = {"cov_type": cov_type, "cov_kwds": {"groups": data["firm"]}}
    options = options if cov_type == "cluster" else {"cov_type": cov_type}
    expected = smf.ols(MODEL, data).fit(use_t=True, **options).f_test("b = 0, c = 0")
    for res in (
        fit(MODEL, data, fit_options=options),
        buckland([MODEL], data, fit_options=options),
    ):
        test = res.f_test("b = 0, c = 0")
        assert_allclose([test.fvalue, test.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-6)
        assert (test.df_num, test.df_denom) == (2, expected.df_denom)


def test_the_f_test_of_a_logit_has_its_residual_degrees_of_freedom():
    data = simulate(family="binomial")
    test = buckland([MODEL], data, family="binomial").f_test("b = 0, c = 0")
    expected = smf.glm(MODEL, data, family=sm.families.Binomial()).fit().f_test("b = 0, c = 0")
    assert_allclose([test.fvalue, test.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-4)


def test_an_absorbed_effect_counts_as_the_control_of_its_name():
    data = panel()
    fits = [fit([f"y ~ {right}"], data) for right in ("a", "a + C(year)", "a | year")]
    table = cells(fits, controls={"Years": "year"})
    assert table["Years"] == ["no", "yes", "yes"]
    assert not any("C(year)" in title for title in table)


def test_the_same_weights_give_the_same_mean_in_both_kinds_of_column():
    data = panel()
    fits = [fit([MODEL], data, sample_weights="w"), smf.wls(MODEL, data, weights=data["w"]).fit()]
    table = cells(fits, rows={"Year": 2020.0})
    assert table["Mean of response"] == [f"{np.average(data['y'], weights=data['w']):.4f}"] * 2
    assert table["Year"] == ["2020"] * 2


def test_a_column_names_the_event_and_counts_the_complete_rows_that_were_balanced():
    data = simulate(600, family="binomial", gaps="b")
    data["y"] = data["y"].map({0: "no", 1: "yes"})
    table = cells([fit(MODEL, data, family="binomial", missing="balance")], labels={"y": "Ill"})
    assert table["Response"] == ["Ill = yes"]
    assert table["Complete rows"] == [str(data["b"].count())]
