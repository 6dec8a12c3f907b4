"""Marginal effects, their curves, and intervals for new observations."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import MODEL, censored, fit, imputed, overdispersed, panel, simulate

from mamiss import IPW, Impute, Jackknife, MamissError, MamissWarning, compare

CURVED = "y ~ a * g + I(a**2) + np.log(v) + bs(b, df=4)"
BUCKLAND = {"se": "buckland"}
CALIBRATED = {"se": "calibrated"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def classical(formula, data, method="auto", **options):
    """Buckland's errors, which for one candidate are the model's own, with normal quantiles."""
    return fit(formula, data, method, fit_options=BUCKLAND, **options)


@pytest.mark.parametrize(("family", "peer"), [("binomial", smf.logit), ("poisson", smf.poisson)])
@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_one_plain_candidate_matches_statsmodels(family, peer, at):
    data = simulate(family=family)
    ours = classical([MODEL], data, family=family).get_margeff(at=at)
    theirs = peer(MODEL, data).fit(disp=0).get_margeff(at)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-5)


def test_a_boolean_matches_statsmodels_dummy():
    data = simulate(family="binomial").assign(d=lambda d: d["c"] > 0)
    ours = classical(["y ~ d + a"], data, family="binomial").get_margeff()
    theirs = smf.logit("y ~ d + a", data).fit(disp=0).get_margeff(dummy=True)
    assert_allclose(ours.margeff[["d[T.True]", "a"]], theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se[["d[T.True]", "a"]], theirs.margeff_se, rtol=1e-6)


def literal(mean, data, weights=None):
    """From predictions alone. The spline's ends are stepped inwards."""

    def slope(name):
        high, low = (
            np.clip(data[name] + h, *data[name].agg(["min", "max"])) for h in (1e-6, -1e-6)
        )
        return (mean(data.assign(**{name: high})) - mean(data.assign(**{name: low}))) / (high - low)

    found = {name: slope(name) for name in "avb"}
    found |= {f"g[T.{own}]": mean(data.assign(g=own)) - mean(data.assign(g="p")) for own in "qr"}
    return pd.Series({name: np.average(own, weights=weights) for name, own in found.items()})


@pytest.mark.slow
@pytest.mark.parametrize("se", ["buckland", "revised", "calibrated"])
def test_effects_pass_through_every_term_and_follow_the_fits_se(se):
    data = simulate(400, family="binomial")
    res = fit(
        CURVED, data, "aic", family="binomial", fit_options={"se": se, "cov_type": "nonrobust"}
    )
    found, expected = res.get_margeff(), literal(res.predict, data)
    assert_allclose(found.margeff[expected.index], expected, rtol=1e-4)
    info = patsy.dmatrix(CURVED[3:], data).design_info

    def effects(params):
        return literal(lambda rows: expit(np.asarray(patsy.dmatrix(info, rows)) @ params), data)

    def gradients(params):
        steps = 1e-3 * np.eye(len(params))
        return np.array([(effects(params + h) - effects(params - h)) / 2e-3 for h in steps]).T

    if se == "calibrated":  # the union model's effects and errors, and the distance from them
        union = smf.logit(CURVED, data).fit(disp=0)
        rows, distance = gradients(union.params), effects(union.params) - expected
        errors = np.sqrt(np.diag(rows @ union.cov_params().to_numpy() @ rows.T) + distance**2)
    else:
        errors = res.t_test(gradients(res.params)).sd
    assert_allclose(found.margeff_se[expected.index], errors, rtol=1e-3)


def test_rows_are_weighted_by_their_probabilities_and_at_sets_every_row():
    data = simulate(400, 1, "poisson", gaps="y")
    res = fit(CURVED, data, family="poisson", missing=IPW("a"), sample_weights="t")
    rows = data.dropna()
    weights = (data["t"] / res.propensity.probabilities)[rows.index]
    expected = literal(res.predict, rows, weights)
    assert_allclose(res.get_margeff().margeff[expected.index], expected, rtol=1e-4)
    expected = literal(res.predict, rows.assign(g="q"), weights)["a"]
    assert_allclose(res.get_margeff("a", {"g": "q"}).margeff, expected, rtol=1e-4)


def test_effects_are_pooled_by_rubins_rules():
    data, how = simulate(family="binomial", gaps="b"), BUCKLAND | {"rng": 0}
    res = fit(MODEL, data, "aic", missing=Impute(m=4), family="binomial", fit_options=how)
    each = [
        classical(MODEL, frame, "aic", family="binomial").get_margeff() for frame in res.imputations
    ]
    values, errors = np.array([[own.margeff, own.margeff_se] for own in each]).transpose(1, 0, 2)
    assert_allclose(res.get_margeff().margeff, values.mean(axis=0))
    total = (errors**2).mean(axis=0) + 1.25 * values.var(axis=0, ddof=1)
    assert_allclose(res.get_margeff().margeff_se, np.sqrt(total))


@pytest.mark.parametrize(
    "missing", ["balance", "available", "zero", "drop", "ipw", Impute(m=3)], ids=str
)
@pytest.mark.parametrize("se", ["buckland", "calibrated"])
def test_in_a_plain_linear_model_they_are_the_coefficients(missing, se):
    res = fit(f"{MODEL} + g", simulate(gaps="b"), missing=missing, fit_options={"se": se, "rng": 0})
    frame = res.get_margeff().summary_frame()
    assert_allclose(frame, res.summary_frame().loc[frame.index], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_absorbed_effects_give_what_dummies_give(family):
    data, right = panel(0, family), "a * b + g"
    options = {"family": family, "var_weights": "v"}
    res = classical([f"y ~ {right} | firm + year"], data, **options).get_margeff(at={"b": 1})
    dense = classical([f"y ~ {right} + C(firm) + C(year)"], data, **options).get_margeff(
        list("abg"), {"b": 1}
    )
    assert_allclose(res.margeff, dense.margeff, rtol=1e-6)
    # The noise of Poisson effects comes from the residuals, and that of dummies from the model.
    assert_allclose(res.margeff_se, dense.margeff_se, rtol=1e-6 if family == "gaussian" else 0.1)


@pytest.mark.parametrize("options", [{}, {"subset": "g < 5"}, {"at": "mean"}, {"at": {"x": 1}}])
def test_a_poisson_effect_has_the_noise_of_its_absorbed_effects(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1.7, 1.7, 2000), "g": np.arange(2000) // 100})
    data["y"] = rng.poisson(np.exp(1.5 * data["x"] + 0.3 * rng.normal(size=20)[data["g"]]))
    res = fit(["y ~ x | g"], data, family="poisson")
    effects = res.get_margeff(**options)
    dense = fit(["y ~ x + C(g)"], data, family="poisson").get_margeff("x", **options)
    assert_allclose(effects.margeff_se, dense.margeff_se, rtol=0.05)
    if not options:  # The coefficient's error alone is far too small.
        assert res.bse["x"] * data["y"].mean() < 0.85 * dense.margeff_se["x"]


def test_a_staircase_beside_a_slope_has_no_derivative():
    data = simulate().eval("age = 45 + 12 * a")
    with pytest.warns(MamissWarning, match="'age' has no marginal effect"):
        effects = fit(["y ~ age + I(age // 10) + b"], data).get_margeff()
    assert np.isnan(effects.margeff["age"]) and np.isfinite(effects.margeff["b"])


@pytest.mark.parametrize(("term", "at"), [("a:b", {"b": 0}), ("np.maximum(a, 0)", {"a": -1})])
def test_an_effect_is_zero_where_its_columns_are_flat(term, at):
    assert fit([f"y ~ {term} + c"], simulate()).get_margeff("a", at).margeff["a"] == 0


def test_other_likelihoods_differentiate_their_predictions():
    data = overdispersed()
    for formula, family in ((MODEL, "negativebinomial"), (f"{MODEL} + (1 | firm)", "poisson")):
        res = fit(formula, data, family=family, fit_options=CALIBRATED)
        # The effects of a mixed model are those in a typical group.
        means = np.exp(res.predict(which="linear"))
        assert_allclose(res.get_margeff().margeff, res.params[1:] * means.mean(), atol=1e-7)
    with pytest.raises(MamissError, match="no mean to differentiate"):
        fit("Surv(time, event) ~ a", censored()).get_margeff()
    assert classical(MODEL, data, Jackknife("box")).get_margeff().margeff_se.isna().all()


def test_trials_count_as_their_single_rows():
    data = simulate(family="binomial").assign(a=lambda d: d["a"].round())
    table = data.groupby(["a", "g"])["y"].agg(["sum", "count"]).reset_index()
    grouped = classical(["cbind(sum, count - sum) ~ a + g"], table, family="binomial").get_margeff()
    single = classical(["y ~ a + g"], data, family="binomial").get_margeff()
    assert_allclose(grouped.summary_frame(), single.summary_frame(), rtol=1e-5)


def test_steps_references_and_stored_squares():
    data = simulate().assign(k=lambda d: (3 * d["v"]).round(), square=lambda d: d["a"] ** 2)
    res = fit(["y ~ k + I(k > 3) + C(g, Treatment('q'))"], data)
    effects = res.get_margeff().margeff
    assert_allclose(effects, res.params[effects.index])
    assert len(effects) == 4
    for term in ("np.floor(k)", "np.floor(v)", "np.sqrt(k - 2)"):
        with pytest.warns(MamissWarning, match="has no marginal effect"):
            assert fit([f"y ~ {term}"], data).get_margeff().margeff.isna().all()
    with pytest.warns(MamissWarning, match="'a', 'square' are tied"):
        fit(["y ~ a + square"], data).get_margeff()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "aa"}, "Did you mean 'a'"),
        ({"at": {"g": "s"}}, "one level of 'g'"),
        ({"at": {"a": [0, 1]}}, "one number for 'a'"),
        ({"at": {"v": -1}}, "undefined"),
        ({"at": "zero"}, "Unknown at"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(MamissError, match=message):
        fit([CURVED], simulate()).get_margeff(**options)


def test_they_are_a_column_beside_odds_ratios():
    res = fit([f"{MODEL} + g"], simulate(family="binomial"), family="binomial")
    effects = res.get_margeff()
    rows = {row[0]: row[1:] for row in compare([res, effects], eform=True, digits=4).tables[0].data}
    assert rows["g[T.q]"] == [
        f"{np.exp(res.params['g[T.q]']):.4f}",
        f"{effects.margeff['g[T.q]']:.4f}",
    ]
    assert rows["Estimates"] == ["coefficients", "dy/dx"]


def test_a_curve_is_the_mean_prediction_with_its_band():
    data = simulate(family="binomial")
    res = fit("y ~ a * g + b", data, "aic", family="binomial")
    for line, level in zip(res.plot_effect("a", by="g").axes[0].lines, "pqr", strict=True):
        expected = [res.predict(data.assign(a=x, g=level)).mean() for x in line.get_xdata()[::8]]
        assert_allclose(line.get_ydata()[::8], expected)
    res = fit("y ~ a * g", data, "aic", family="binomial", fit_options=CALIBRATED)
    bars = res.plot_effect("g", at={"a": 1}).axes[0].collections[0].get_segments()
    expected = res.get_prediction({"g": list("pqr"), "a": [1] * 3}).conf_int()
    assert_allclose([bar[:, 1] for bar in bars], expected)


def test_a_cox_curve_is_the_hazard_ratio_to_the_median():
    data = censored()
    res = fit("Surv(time, event) ~ a + b", data)
    x, y = res.plot_effect("a").axes[0].lines[0].get_data()
    assert_allclose(y, np.exp(res.params["a"] * (x - data["a"].median())))
    with pytest.raises(MamissError, match="no band"):
        fit("y ~ a | firm", data).plot_effect("a")


@pytest.mark.parametrize("weights", [None, "v"])
def test_intervals_for_an_observation_match_statsmodels(weights):
    data = simulate()
    res = fit([MODEL], data, var_weights=weights, fit_options={"cov_type": "nonrobust"})
    ours = res.get_prediction().conf_int(0.1, obs=True)
    theirs = smf.wls(MODEL, data, weights=data[weights] if weights else 1.0).fit().get_prediction()
    assert_allclose(ours, theirs.conf_int(obs=True, alpha=0.1))


@pytest.mark.parametrize("missing", ["available", Impute(m=3)], ids=str)
@pytest.mark.parametrize("more", ["", "+ (1 | firm)"])
def test_intervals_cover_new_observations_with_and_without_gaps(missing, more):
    data = panel(firms=700).assign(y=lambda d: d["y"] + 2 * d["b"] + d["firm"] % 3)
    data["b"] = data["b"].mask(np.random.default_rng(0).random(len(data)) < 0.4)
    new = data[2000:]
    limits = imputed(f"{MODEL} {more}", data[:2000], missing).get_prediction(new).conf_int(obs=True)
    covered = new["y"].between(limits[0], limits[1]).groupby(new["b"].isna()).mean()
    assert_allclose(covered, 0.95, atol=0.025)  # three errors


def test_intervals_for_an_observation_need_a_linear_model():
    with pytest.raises(MamissError, match="needs a linear model"):
        fit(MODEL, simulate(family="poisson"), family="poisson").get_prediction().conf_int(obs=True)


@pytest.mark.parametrize(
    "terms", ["a + a:trait", "a * trait", "a + I(age**2)", "a + a:year", "a * np.exp(trait)"]
)
def test_a_variable_whose_main_effect_is_absorbed_has_no_marginal_effect(terms):
    data = panel().assign(trait=lambda d: d["firm"] % 3, age=lambda d: d["firm"] % 7 + d["year"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MamissWarning)
        res = fit([f"y ~ {terms} | firm + year"], data)
    with pytest.warns(MamissWarning, match="absorbed effects take up"):
        assert res.get_margeff().margeff.index.tolist() == ["a"]


def test_a_statistic_of_integers_follows_its_variable():
    data = simulate().assign(age=lambda d: (10 * d["a"]).round().astype(int))
    ours, plain = (
        fit([f"y ~ age + I({code}**2)"], data).get_margeff()
        for code in ("(age - age.mean())", "age")
    )
    pd.testing.assert_frame_equal(ours.summary_frame(), plain.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("term", ["pd.qcut(a, 3)", "a.rank()"])
def test_effects_and_curves_warn_of_what_they_hold_fixed(term):
    res = fit([f"y ~ a + {term}"], simulate())
    for call in (res.get_margeff, res.plot_effect):
        with pytest.warns(MamissWarning, match="held fixed"):
            call("a")


@pytest.mark.parametrize("at", ["overall", "mean", {"v": 2}])
@pytest.mark.parametrize("terms", ["a", "a + np.log(v)"])
def test_an_exposure_moves_like_an_offset_in_the_formula(terms, at):
    data = simulate(family="poisson")
    option = fit([f"y ~ {terms}"], data, family="poisson", exposure="v").get_margeff(at=at)
    res = fit([f"y ~ {terms} + offset(np.log(v))"], data, family="poisson")
    assert_allclose(option.summary_frame(), res.get_margeff(at=at).summary_frame(), atol=1e-7)
    if at == "mean":
        mean = res.predict(data[["a", "v"]].mean()).item()
        assert_allclose(option.margeff["a"], res.params["a"] * mean, rtol=1e-6)


def test_a_log_that_starts_near_zero_has_its_derivative():
    data = simulate().assign(k=lambda d: (5 * d["a"]).round().clip(lower=0))
    res = fit(["y ~ np.log(k + 0.001)"], data)
    expected = res.params.iloc[1] * (1 / (data["k"] + 0.001)).mean()
    assert_allclose(res.get_margeff().margeff, expected, rtol=1e-4)


@pytest.mark.parametrize("candidates", ["auto", "flexible"])
def test_effects_on_the_treated_are_differences_of_their_predictions(candidates):
    data = simulate(family="binomial").assign(d=lambda d: 1 * (d["a"] + d["c"] > 1))
    options = {"family": "binomial", "always": "C(d)", "sample_weights": "v"}
    res = fit("y ~ C(d) + a + b", data.assign(on=data["d"] == 1), candidates=candidates, **options)
    treated = data[data["d"] == 1]
    gains = res.predict(treated) - res.predict(treated.assign(d=0))
    for subset in ("on", data["d"] == 1, (data["d"] == 1).to_numpy(), treated.index):
        found = res.get_margeff("d", subset=subset)
        assert_allclose(found.margeff, np.average(gains, weights=treated["v"]))
    assert f"{len(treated)}" in found.summary().tables[0].as_text()
    assert not np.allclose(found.margeff, res.get_margeff("d").margeff, rtol=1e-3)


def test_a_subset_of_effects_matches_statsmodels_on_those_rows():
    data = simulate(family="binomial")
    ours = classical([MODEL], data, family="binomial", subset=data["v"] > 0.7)
    theirs, chosen = smf.logit(MODEL, data[data["v"] > 0.7]).fit(disp=0), data["g"] == "q"
    theirs.model.exog = theirs.model.exog[chosen[data["v"] > 0.7]]
    for at in ("overall", "mean"):
        found, expected = ours.get_margeff(at=at, subset=chosen), theirs.get_margeff(at)
        assert_allclose(found.margeff, expected.margeff, rtol=1e-6)
        assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-6)
    with pytest.raises(MamissError, match="subset has no row"):
        ours.get_margeff(subset=data["v"] < 0.7)
    with pytest.raises(MamissError, match="boolean"):
        ours.get_margeff(subset="v")


@pytest.mark.parametrize("missing", ["available", Impute(m=2)], ids=str)
@pytest.mark.parametrize("code", ["span.dt.days", "(end - start).dt.days"])
def test_a_duration_has_one_slope(code, missing):
    data = simulate(family="binomial", gaps="b")
    data["days"] = np.rint(100 + 20 * data["b"])
    data["span"], data["start"] = pd.to_timedelta(data["days"], "D"), pd.Timestamp("2020-01-01")
    data["end"] = data["start"] + data["span"]
    how = {"family": "binomial", "missing": missing, "fit_options": {"rng": 0}}
    dated, stored = (fit(f"y ~ a + np.log({own})", data, **how) for own in (code, "days"))
    found, expected = (own.get_margeff().margeff for own in (dated, stored))
    assert list(found.index) == ["a", code]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(dated.predict(data), stored.predict(data), rtol=1e-6)
