"""One effect under every set of controls."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, censored, endogenous, fit, graded, imputed, panel, simulate

from mamiss import AllSubsets, Impute, MamissError
from mamiss.inference.robustness import specifications

FIGURES = ["coef", "lower", "upper", "pvalue"]
WITH_FACTOR = f"{MODEL} + g"


def figures(res, name="a"):
    return [res.params[name], *res.conf_int().loc[name], res.pvalues[name]]


@pytest.mark.parametrize("cov_type", [None, "nonrobust", "HC0", "HC1", "HC2", "cluster"])
def test_each_linear_set_is_that_of_statsmodels(cov_type):
    data = panel(firms=150)
    keywords = {"groups": data["firm"]} if cov_type == "cluster" else None
    options = {"cov_type": cov_type, "cov_kwds": keywords}
    table = fit(WITH_FACTOR, data, fit_options=options).specifications("a").table
    assert len(table) == 8 and (table["nobs"] == len(data)).all()
    for label, row in table.iterrows():
        ols = smf.ols(f"y ~ {label}", data).fit(
            cov_type=cov_type or "HC3", cov_kwds=keywords, use_t=True
        )
        assert_allclose(row[FIGURES], figures(ols), rtol=1e-7)


def test_each_logit_is_that_of_statsmodels():
    data = simulate(600, family="binomial")
    res = fit(WITH_FACTOR, data, family="binomial", fit_options={"cov_type": "HC0"})
    for label, row in res.specifications("a").table.iterrows():
        glm = smf.glm(f"y ~ {label}", data, family=sm.families.Binomial()).fit(cov_type="HC0")
        assert_allclose(row[FIGURES], figures(glm), rtol=1e-4)


def test_with_absorbed_effects_and_groups_each_error_is_the_jackknife_of_dummies():
    data = panel(firms=30)
    table = fit(f"{MODEL} | firm + year", data, groups="firm").specifications("a").table
    for label, row in table.iterrows():
        X = pd.get_dummies(data[[*label.split(" + "), "firm", "year"]], columns=["firm", "year"])

        def slope(rows, X=X):
            return np.linalg.lstsq(X[rows].astype(float), data["y"][rows], rcond=None)[0][0]

        estimate = slope(data["firm"] >= 0)
        changes = np.array([slope(data["firm"] != firm) for firm in range(30)]) - estimate
        assert_allclose(row[["coef", "std_err"]], [estimate, np.sqrt(29 / 30 * changes @ changes)])


SURVEY = {"groups": "firm", "sample_weights": "w"}
KINDS = {
    "few rows": (MODEL, simulate(25), {}),
    "weights": (MODEL, simulate(), {"var_weights": "v"}),
    "groups": (MODEL, panel(firms=40), {"groups": "firm"}),
    "effects": (f"{MODEL} | firm", panel(), {}),
    "crossed effects": (f"{MODEL} | year + g", panel(firms=40), {"groups": "firm"}),
    "survey": (MODEL, panel(firms=40), SURVEY),
    "strata": (MODEL, panel(firms=40), SURVEY | {"strata": "g"}),
    "logit in groups": (MODEL, panel(0, "binomial", firms=40), {"family": "binomial", **SURVEY}),
    "poisson": (MODEL, simulate(family="poisson"), {"family": "poisson", "exposure": "t"}),
    "poisson panel": (f"{MODEL} | firm", panel(0, "poisson"), {"family": "poisson"}),
    "gamma": (MODEL, simulate(family="gamma"), {"family": "gamma"}),
    "ordinal": (MODEL, graded(), {"family": "ordinal"}),
    "cox": ("Surv(time, event) ~ a + b + c", censored(), {}),
    "mixed": (f"{MODEL} + (1 | firm)", panel(firms=40), {}),
    "instruments": ("y ~ b + c + [a ~ z]", endogenous(), {}),
}


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
@pytest.mark.parametrize(("formula", "data", "options"), KINDS.values(), ids=KINDS)
def test_each_set_is_the_fit_of_that_one_model(formula, data, options):
    result = fit(formula, data, **options).specifications("a")
    assert len(result.table) == 4
    for label, has_control in result.controls.iterrows():
        own_formula = formula
        for name in has_control.index[~has_control]:
            own_formula = own_formula.replace(f" + {name}", "", 1).replace(f"~ {name} +", "~")
        single = fit([own_formula], data, **options)
        assert_allclose(result.table.loc[label, FIGURES], figures(single), rtol=2e-4, atol=1e-8)


@pytest.mark.parametrize("missing", ["drop", "available", "zero", "impute", "ipw"])
@pytest.mark.filterwarnings("ignore:All imputations are the same")
def test_each_strategy_gives_its_own_rows(missing):
    data = simulate(300, gaps="bc")
    res = imputed(MODEL, data, missing)
    table = res.specifications("a").table
    for label, row in table.iterrows():
        formula = [f"y ~ {label}"]
        if missing == "impute":
            single = fit(formula, res.imputations)
        elif missing == "ipw":
            weights = 1 / res.propensity.probabilities
            single = fit(formula, data.assign(w=weights).dropna(), sample_weights="w")
        else:
            single = fit(formula, data.dropna() if missing == "drop" else data, missing="drop")
        assert_allclose(row[FIGURES], figures(single), rtol=1e-6)
        assert row["nobs"] == single.nobs


@pytest.mark.parametrize(
    ("family", "groups", "rtol"),
    [("gaussian", None, 1e-8), ("binomial", None, 1e-4), ("gaussian", "firm", 0.005)],
)
def test_balanced_sets_are_the_same_together_as_alone(family, groups, rtol, monkeypatch):
    """With groups the two correct for leverage in another order, which differs in second order."""
    data = panel(0, family, gaps="bc", firms=120)
    res = fit(WITH_FACTOR, data, family=family, groups=groups, missing="balance")
    together = res.specifications("a").table
    monkeypatch.setattr(specifications, "_can_batch", lambda *_: False)
    alone = res.specifications("a").table
    assert_allclose(together[["coef", "std_err"]], alone[["coef", "std_err"]], rtol=rtol)
    assert_allclose(together.iloc[-1][["lower", "upper"]], res.conf_int().loc["a"], rtol=1e-5)
    assert (together["nobs"] == len(data)).all()


@pytest.mark.parametrize("candidates", ["all", "stepwise", "nested"])
def test_every_set_is_there_with_its_weight_whatever_the_search(candidates):
    res = fit(f"{WITH_FACTOR} + v", simulate(), "aic", always="a + v", candidates=candidates)
    table = res.specifications("a").table
    assert len(table) == 8
    assert_allclose(table["weight"], res.weights.reindex(table.index, fill_value=0))
    assert_allclose(table["weight"] @ table["coef"], res.params["a"])


def test_interactions_and_the_users_rules_define_the_sets():
    rules = AllSubsets(max_terms=1, blocks=["v + t"], exclude=[("b", "c")])
    result = fit("y ~ a * b + c + v + t", simulate(), candidates=rules).specifications("a")
    controls = result.controls
    assert len(controls) == 8 and controls["v"].equals(controls["t"].rename("v"))
    assert not (controls["b"] & controls["c"]).any() and (controls["b"] >= controls["a:b"]).all()
    assert "v + t" in result.influence.index and "In a set with 'a:b'" in str(result)


def many_controls(n_rows, n_controls):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, n_controls))).add_prefix("x")
    data["a"] = data["x7"] + rng.normal(size=n_rows)
    return data.assign(y=data["a"] - 2 * data["x7"] + 3 * data["x1"] + rng.normal(size=n_rows))


def test_the_confounder_moves_the_effect_most_and_not_the_best_predictor():
    result = fit("y ~ .", many_controls(500, 8), always="a").specifications("a")
    assert result.most_influential == "x7" and not result.is_sampled
    estimates, has_it = result.table["coef"], result.controls["x7"]
    assert_allclose(result.influence["x7"], estimates[has_it].mean() - estimates[~has_it].mean())
    assert_allclose(result.influence["x7"], 1.0, atol=0.2)


def test_too_many_sets_are_sampled_and_it_says_so():
    data = many_controls(400, 20)
    res = fit("y ~ .", data, always="a")
    result = res.specifications("a", max_sets=200)
    assert result.is_sampled and len(result.table) == 200 and result.table.index.is_unique
    assert result.most_influential == "x7" and "sampled at random" in " ".join(str(result).split())
    assert {0, 20} <= set(result.controls.sum(axis=1))
    assert_allclose(result.table["weight"].sum(), 1)
    assert result.table.equals(
        fit("y ~ .", data, always="a").specifications("a", max_sets=200).table
    )

    label = result.table.index[-1]
    ols = smf.ols(f"y ~ {label}", data).fit(cov_type="HC3")
    assert_allclose(result.table.loc[label, ["coef", "std_err"]], [ols.params["a"], ols.bse["a"]])


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_with_more_columns_than_rows_the_sets_that_fail_are_counted():
    result = fit("y ~ .", many_controls(40, 60), always="a").specifications("a", max_sets=40)
    assert result.table["coef"].isna().sum() == 1 and "In 1 set there is no estimate" in str(result)


def test_one_set_and_bad_requests():
    res = imputed([MODEL], simulate(gaps="b"), Impute(m=2))
    result = res.specifications("a")
    assert result.most_influential is None and "only one set" in str(result)
    with pytest.raises(MamissError, match="Name a slope"):
        res.specifications("Intercept")
    with pytest.raises(MamissError, match="max_sets must be an integer"):
        res.specifications("a", max_sets=0.5)


@pytest.mark.parametrize("related", ["I(a ** 2)", "a:b"])
def test_a_term_that_changes_the_effects_meaning_is_named(related):
    res = fit(f"y ~ a + b + {related}", simulate(300), always="a")
    assert f"In a set with {related!r}" in " ".join(str(res.specifications("a")).split())
