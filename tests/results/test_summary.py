"""What a summary shows beside the average, and what it calls things."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, censored, fit, panel, simulate

from mamiss import MamissWarning, compare

BUCKLAND = {"se": "buckland"}
CALIBRATED = {"se": "calibrated"}
CLASSICAL = {"cov_type": "nonrobust"}


def union_table(res, **options):
    header, *rows = res.summary(digits=8, **options).tables[2].data
    table = pd.DataFrame(rows, columns=header).set_index("")
    return table.apply(pd.to_numeric, errors="coerce")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_union_model_and_bucklands_errors_stand_beside_the_average(family):
    data, options = simulate(family=family, gaps="b"), {"family": family, "missing": "available"}
    res, buckland = (fit(MODEL, data, fit_options=CLASSICAL | o, **options) for o in ({}, BUCKLAND))
    union = smf.glm(MODEL, data, family=res.model.family).fit(use_t=family == "gaussian")
    table = union_table(res)
    assert list(table) == ["average", "Buckland err", "all terms", "its std err"]
    assert_allclose(table["average"].fillna(0), res.params, atol=1e-7)
    assert_allclose(table["Buckland err"], buckland.bse, atol=1e-7)
    assert_allclose(table["all terms"], union.params, atol=1e-6)
    assert_allclose(table["its std err"], union.bse, atol=1e-6)
    assert_allclose(res.pvalues, union.pvalues, atol=5e-4)
    assert union_table(buckland).equals(table)
    assert f"({len(data.dropna())} rows)" in res.summary().tables[2].title
    if family == "binomial":
        ratios, row = union_table(res, eform=True, keep="a").to_numpy()[0], table.to_numpy()[1]
        assert_allclose(ratios[::2], np.exp(row[::2]))
        assert_allclose(ratios[1::2], np.exp(row[::2]) * row[1::2])


def test_the_union_model_is_printed_below_the_coefficients():
    summary = fit(MODEL, simulate(gaps="b")).summary()
    titles = [str(table.title).split(" (")[0] for table in summary.tables]
    assert titles[3:] == ["Missing-data patterns", "Leading candidates", "Diagnostics"]
    for text in (summary.as_text(), summary.as_latex(), summary.as_html(), summary.as_csv()):
        assert text.index("std err") < text.index("all terms") < text.index("Missing-data")
    del summary.tables[2]
    assert "all terms (" not in summary.as_text()


def test_a_survey_shows_an_effect_that_the_average_has_shrunk_away():
    data = panel(3, "binomial", firms=100).assign(w=lambda d: np.exp(2 * d["v"] ** 2))
    res = fit(MODEL, data, family="binomial", sample_weights="w")
    union = smf.glm(MODEL, data, family=sm.families.Binomial(), var_weights=data["w"]).fit()
    assert_allclose(union_table(res)["all terms"], union.params, atol=1e-6)


def test_a_survey_has_one_effective_size_and_ipw_says_what_it_leaves():
    data = panel(gaps="y")
    res = fit(MODEL, data, missing="ipw", sample_weights="w")
    text, size = res.summary().as_text(), res.diagnostics["effective_sample_size"]
    both = (data["w"] / res.propensity.probabilities)[data["y"].notna()]
    assert re.search(rf"Survey's effective rows: +{size:.0f}\b", text)
    assert re.search(rf"Effective rows after IPW: +{both.sum() ** 2 / (both @ both):.0f}\b", text)
    assert "Effective sample size" not in text


def test_calibrated_errors_say_which_rows_and_events_they_rest_on():
    data = censored(gaps="b")
    res = fit("Surv(time, event) ~ a + b", data, missing="available")
    for text in (res.summary().as_text(), compare([res]).as_text()):
        assert re.search(rf"Rows behind errors:? +{len(data.dropna())}\b", text)
        assert re.search(rf"Events behind errors:? +{data.dropna()['event'].sum()}\b", text)


@pytest.mark.parametrize(
    ("options", "fitting", "label"),
    [
        ({}, {}, "calibrated, HC3"),
        ({}, BUCKLAND, "nonrobust"),
        ({}, CLASSICAL, "calibrated"),
        ({}, {"se": "revised", "cov_type": "HC1"}, "revised, HC1"),
        ({"sample_weights": "w"}, BUCKLAND, "survey"),
        ({"sample_weights": "w"}, CALIBRATED, "calibrated, survey, HC3"),
        ({"groups": "firm"}, CALIBRATED, "calibrated, cluster (CR3)"),
    ],
)
def test_tables_name_the_errors(options, fitting, label):
    res = fit(MODEL, panel(firms=40), fit_options=fitting, **options)
    assert ["Std. errors", label] in compare([res]).tables[0].data
    assert res.__maketables_stat__("se_type") == res.__maketables_vcov_info__["vcov_type"] == label


def test_the_summary_gives_the_true_cause_where_nothing_is_calibrated():
    data = simulate(family="binomial").assign(c=lambda d: d["y"] + d["v"] / 9)
    with pytest.warns(MamissWarning, match="separated"):
        res = fit(MODEL, data, family="binomial")
    assert re.search("every term, but.*predicted perfectly by 'c'", res.summary().extra_txt)


def test_leading_candidates_read_differently():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 12))).add_prefix("a_rather_long_name_number_")
    data = data.add_suffix("_of_the_survey")
    data["y"] = data.iloc[:, :5].sum(axis=1) + rng.normal(size=300)
    shown = [row[-1] for row in fit("y ~ .", data, "aic").summary().tables[3].data[1:]]
    assert len(set(shown)) == len(shown) == 6


@pytest.mark.parametrize("left", ["y", "Surv(time, event)"])
def test_a_term_of_one_group_gets_no_p_value_from_the_union(left):
    data = censored().assign(one=lambda d: 1 * (d["firm"] == 3))
    with pytest.warns(MamissWarning, match="'one' rests on a single group"):
        fit(f"{left} ~ a + one", data, groups="firm", always="one")
    with pytest.warns(MamissWarning, match="'one' rests on a single group"):
        res = fit([f"{left} ~ a", f"{left} ~ a + one"], data, [1, 0], groups="firm")
    summary = res.summary()
    assert "'one' rests on a single group" in " ".join(summary.as_text().split())
    assert np.isnan(res.pvalues["one"]) and res.conf_int().loc["one"].isna().all()
    assert np.isnan(union_table(res).loc["one", "its std err"])
