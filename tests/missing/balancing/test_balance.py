"""What balancing achieves, what it does not depend on, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from mamiss import Balance, Focus, MamissError, MamissWarning, ModelAverage, compare
from mamiss.missing.balancing import donors, weights

# The left-hand side, the end of the formula and the options of each kind of analysis.
KINDS = {
    "linear": ("y", "", {}),
    "var_weights": ("y", "", {"var_weights": "w"}),
    "logit": ("binary", "", {"family": "binomial"}),
    "Poisson": ("count", "", {"family": "poisson", "exposure": "w"}),
    "negative binomial": ("count", "", {"family": "negativebinomial"}),
    "gamma": ("time", "", {"family": "gamma"}),
    "ordinal": ("grade", "", {"family": "ordinal"}),
    "multinomial": ("grade", "", {"family": "multinomial"}),
    "Cox": ("Surv(time, event)", " + strata(h)", {}),
    "two-stage": ("y", " + [d ~ z]", {}),
    "groups": ("y", "", {"groups": "g"}),
    "absorbed": ("y", " | g", {"groups": "g"}),
    "survey": ("y", "", {"groups": "g", "strata": "h", "sample_weights": "w"}),
}


def simulated(n, seed):
    rng = np.random.default_rng(seed)
    a, b, c, z = rng.normal(size=(4, n)) + 0.6 * rng.normal(size=n)
    eta, error, g = 0.6 * a + 0.4 * b, rng.normal(size=n), np.arange(n) // 20
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "c": c,
            "z": z,
            "d": z + error / 2 + rng.normal(size=n),
            "y": eta + error,
            "binary": 1.0 * (rng.random(n) < expit(eta)),
            "count": rng.poisson(np.exp(eta / 2) * rng.gamma(4, 1 / 4, n)),
            "grade": np.digitize(eta + rng.logistic(size=n), [-1, 1]),
            "time": rng.exponential(np.exp(-eta)),
            "event": 1.0 * (rng.random(n) < 0.8),
            "level": rng.choice(["p", "q", "r"], n),
            "g": g,
            "h": g % 3,
            "w": rng.uniform(0.5, 2, n),
        }
    )


def with_gaps(full, cause, seed):
    """Two covariates go missing, more often where the cause and `a` are both high."""
    rng = np.random.default_rng(seed)
    score = 3 * (full[cause].rank(pct=True) - 0.5) + 0.5 * full["a"]
    lost = rng.random((2, len(full))) < expit(score.to_numpy() - 1.5)
    return full.assign(b=full["b"].mask(lost[0]), c=full["c"].mask(lost[1]))


def union(kind, data, **more):
    left, ending, options = KINDS[kind]
    formula = [f"{left} ~ a + b + c{ending}"]
    return ModelAverage.from_formula(formula, data, **options, **more).fit([1.0])


def cause_of(kind):
    return "time" if kind == "Cox" else KINDS[kind][0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_removes_the_bias_of_dropping_rows(kind):
    full = simulated(12_000, 0)
    data = with_gaps(full, cause_of(kind), 1)
    whole, dropped = union(kind, full), union(kind, data, missing="drop")
    balanced = union(kind, data, missing="balance")
    assert balanced.nobs == len(data)
    assert ((dropped.params - whole.params).abs() / dropped.bse).max() > 3
    assert ((balanced.params - whole.params).abs() / balanced.bse).max() < 2.5


@pytest.mark.parametrize("kind", ["linear", "logit", "ordinal", "Cox", "two-stage", "survey"])
@pytest.mark.slow
def test_its_errors_are_those_of_the_bootstrap(kind):
    res = union(kind, with_gaps(simulated(1200, 2), cause_of(kind), 3), missing="balance")
    # With 150 replications, a standard error is known to about 6%.
    assert_allclose(res.bootstrap(150, rng=0).bse, res.bse, rtol=0.2)


def test_a_complete_covariate_gains_nearly_all_the_lost_precision():
    rng = np.random.default_rng(4)
    full = pd.DataFrame(rng.normal(size=(4000, 3)), columns=["a", "b", "c"])
    full["y"] = full["a"] + 0.1 * full["b"] + rng.normal(size=4000)
    data = full.assign(b=full["b"].mask(rng.random(4000) < 0.5))
    res, dropped = union("linear", data, missing="balance"), union("linear", data, missing="drop")
    assert_allclose(res.bse["a"], union("linear", full).bse["a"], rtol=0.04)
    gains = (dropped.bse / res.bse)[1:] ** 2 - 1
    assert gains["a"] > 0.8 and abs(gains["b"]) < 0.1
    assert_allclose(res.diagnostics["precision_gain"], gains.median())


@pytest.mark.parametrize("n", [600, 6000])  # in the second, each pattern takes part of the donors
@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
def test_order_units_and_labels_change_nothing(n, family):
    data = with_gaps(simulated(n, 5), "y", 6)
    data["level"] = data["level"].mask(np.arange(n) % 97 == 0)
    data["r"] = data[{"gaussian": "y", "binomial": "binary", "multinomial": "grade"}[family]]
    changed = data.sample(frac=1, random_state=0)
    changed = changed.assign(
        a=2000 - 7 * changed["a"],
        b=changed["b"] / 1000,
        level=changed["level"].map({"p": "z", "q": "y", "r": "x"}),
        r=1 - changed["r"],
    )
    fits = [
        ModelAverage.from_formula(formula, frame, family=family, missing="balance").fit()
        for formula, frame in (("r ~ a * b + c + level", data), ("r ~ level + c + b * a", changed))
    ]
    assert_allclose(fits[1].row_weights.sort_index(), fits[0].row_weights, rtol=1e-5)


def test_taking_part_of_the_donors_changes_little(monkeypatch):
    rng = np.random.default_rng(7)
    data = simulated(10_000, 7)
    data[["a", "b", "c"]] = data[["a", "b", "c"]].mask(rng.random((10_000, 3)) < 0.05)
    part = union("linear", data, missing="balance")
    monkeypatch.setattr(donors, "_FEWEST_DONORS", 10**6)
    every = union("linear", data, missing="balance")
    assert not part.params.equals(every.params)
    assert ((part.params - every.params).abs() / every.bse).max() < 0.1
    assert_allclose(part.bse, every.bse, rtol=0.01)


def test_an_auxiliary_column_restores_precision_even_with_gaps_of_its_own():
    rng = np.random.default_rng(8)
    full = simulated(4000, 8)
    proxy = (full["b"] + 0.3 * rng.normal(size=4000)).mask(rng.random(4000) < 0.1)
    data = full.assign(b=full["b"].mask(rng.random(4000) < 0.5), proxy=proxy)
    plain = union("linear", data, missing="balance")
    helped = union("linear", data, missing=Balance(auxiliary=["proxy", "level"]))
    assert helped.bse["b"] < 0.85 * plain.bse["b"]
    assert abs(helped.params["b"] - 0.4) < 3 * helped.bse["b"]


def test_an_auxiliary_column_corrects_for_missing_responses():
    rng = np.random.default_rng(9)
    data = simulated(6000, 9)
    data["earlier"] = data["y"] + 0.5 * rng.normal(size=6000)
    data["y"] = data["y"].mask(rng.random(6000) < expit(0.8 * data["earlier"] - 1))
    plain = union("linear", data, missing="balance")
    helped = union("linear", data, missing=Balance(auxiliary="earlier"))
    assert plain.params["Intercept"] < -5 * plain.bse["Intercept"]
    assert abs(helped.params["Intercept"]) < 2.5 * helped.bse["Intercept"]


@pytest.fixture(scope="module")
def model():
    data = with_gaps(simulated(1500, 10), "y", 11)
    return ModelAverage.from_formula("y ~ a + b + c + level", data, always="a")


def test_it_is_the_default_and_draws_nothing(model):
    first, second = model.fit(rng=1), model.fit(rng=2)
    assert first.diagnostics["missing"] == "balance" and np.isnan(first.diagnostics["seed"])
    assert first.params.equals(second.params)
    assert pickle.loads(pickle.dumps(first)).bse.equals(first.bse)


@pytest.mark.parametrize(
    "method", ["aic", "aicc", "bic", "mallows", "hrcp", "jackknife", "kl", "cv", Focus("a")]
)
def test_every_criterion_keeps_the_real_effects_and_the_same_intervals(model, method):
    res = model.fit(method)
    assert res.diagnostics["missing"] == "balance"
    assert abs(res.params["a"] - 0.6) < 0.15
    assert_allclose(res.conf_int(), model.fit().conf_int())


def test_an_information_criterion_charges_what_a_column_with_gaps_really_costs():
    """A plain count takes the weighted rows for real ones, and picks noise far too often."""
    chosen = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(600, 3)), columns=["y", "a", "noise"])
        data["noise"] = data["noise"].mask(rng.random(600) < 0.7)
        model = ModelAverage.from_formula("y ~ a + noise", data, missing="balance")
        chosen.append(model.fit("aic", select=True).importance["noise"])
    # AIC picks a useless column 16% of the time; a plain count would here pick it 44%.
    assert np.mean(chosen) < 0.3


def test_sampled_subsets_have_the_weights_of_listed_ones():
    data = with_gaps(simulated(1500, 12), "y", 13)
    listed, sampled = (
        ModelAverage.from_formula("y ~ a + b + c + z + w + level", data, candidates=rule).fit("aic")
        for rule in ("all", "sampled")
    )
    assert sampled.diagnostics["missing"] == "balance"
    assert_allclose(sampled.importance, listed.importance, atol=0.02)


def test_the_summary_says_what_happened(model):
    res = model.fit()
    text, w = " ".join(res.summary().as_text().split()), res.row_weights
    assert f"Effective complete rows: {w.sum() ** 2 / (w @ w):,.0f}" in text
    assert "Balancing assumes that a row's missing values" in text
    assert f"median slope's precision by {res.diagnostics['precision_gain']:.0%}" in text
    assert "Missing-data patterns (4)" in text
    assert "Rows behind errors" not in compare([res]).as_text()


def test_the_balance_table_and_its_plot():
    data = with_gaps(simulated(1500, 10), "y", 11)
    res = ModelAverage.from_formula("y ~ a + b + c", data).fit()
    complete, spread = data.dropna(), data["y"].std(ddof=0)
    means = complete["y"].mean(), np.average(complete["y"], weights=res.row_weights)
    assert_allclose(res.balance.loc["y"], (np.array(means) - data["y"].mean()) / spread)
    assert res.balance["before"].abs().max() > 0.2 > 10 * res.balance["after"].abs().max()
    ax = res.plot_balance(labels={"y": "Income"}).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Income", "a", "b", "c"]
    assert_allclose(ax.lines[-1].get_xdata(), res.balance["after"])
    assert res.plot_propensity().axes[0].get_title().startswith("Effective sample size")

    dropped = ModelAverage.from_formula("y ~ a + b + c", data, missing="drop").fit()
    assert dropped.balance is None and dropped.row_weights is None
    with pytest.raises(MamissError, match="balanced no rows"):
        dropped.plot_balance()


def test_a_row_with_gaps_is_predicted_as_by_a_fit_without_those_terms():
    rng = np.random.default_rng(14)
    full = simulated(4000, 14)
    data = full.assign(b=full["b"].mask(rng.random(4000) < 0.4))
    res = ModelAverage.from_formula("y ~ a + b + c", data).fit()
    smaller = ModelAverage.from_formula("y ~ a + c", data).fit()
    new = full.head(200).assign(b=np.nan)
    assert_allclose(res.predict(new), smaller.predict(new), atol=0.03)
    assert res.get_prediction(new).summary_frame(obs=True).notna().all(axis=None)


def test_a_level_that_is_never_complete_is_left_out_and_counted():
    data = simulated(900, 15)
    data["b"] = data["b"].mask((data["level"] == "r") & (data.index % 2 == 0))
    data["a"] = data["a"].mask((data["level"] == "r") & (data.index % 2 == 1))
    data["b"] = data["b"].mask(data.index % 5 == 0)
    fits = [
        ModelAverage.from_formula("y ~ a + b + level", frame, missing="balance").fit()
        for frame in (data, data[data["level"] != "r"])
    ]
    lost = (data["level"] == "r").sum()
    assert fits[0].diagnostics["rows_left_out"] == {"unlike any complete row": lost}
    assert_allclose(fits[0].params, fits[1].params)


def test_weights_that_rest_on_few_rows_are_warned_of():
    rng = np.random.default_rng(16)
    data = simulated(2000, 16)
    data["b"] = data["b"].mask(rng.random(2000) < expit(3 * data["y"]))
    with pytest.warns(MamissWarning, match="Few complete rows resemble the incomplete ones"):
        union("linear", data, missing="balance")


@pytest.mark.parametrize(
    ("formula", "options", "fitting", "message"),
    [
        ("y ~ a + b + (1 | g)", {}, {}, "missing='balance' is not valid.*missing='impute'"),
        ("y ~ a + b", {"candidates": "flexible"}, {}, "missing='balance' is not valid"),
        ("y ~ a + b", {}, {"method": "arm"}, "no form for weighted rows"),
        ("y ~ a + b", {}, {"cov_type": "nonrobust"}, "invalid under missing='balance'"),
        ("y ~ a + b + scarce", {}, {}, "Only 3 of 300 rows are complete"),
        ("y ~ a + b", {"missing": Balance("scarce")}, {}, "lack the auxiliary column 'scarce'"),
        ("y ~ a + b", {"missing": Balance("name")}, {}, "'name' has 60 levels"),
        ("y ~ a + b", {"missing": Balance("absent")}, {}, "'absent'"),
    ],
)
def test_refusals_give_the_reason(formula, options, fitting, message):
    data = simulated(300, 17).assign(name=[f"n{i % 60}" for i in range(300)])
    data["b"] = data["b"].mask((data.index % 3 == 2) & (data.index > 2))
    data["scarce"] = data["c"].mask(data.index >= 3)
    with pytest.raises(MamissError, match=message):
        ModelAverage.from_formula(formula, data, **({"missing": "balance"} | options)).fit(
            **fitting
        )


def test_too_many_patterns_are_refused_or_imputed(monkeypatch):
    monkeypatch.setattr(weights, "MOST_PATTERNS", 2)
    data = with_gaps(simulated(600, 18), "y", 19)
    with pytest.raises(MamissError, match="3 patterns of gaps, and balancing fits at most 2"):
        union("linear", data, missing="balance")
    assert union("linear", data).imputations is not None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Few complete rows resemble")
@pytest.mark.parametrize("kind", ["linear", "logit", "Cox", "groups"])
def test_intervals_cover_where_those_of_dropping_do_not(kind):
    truth, covered = pd.Series({"a": 0.6, "b": 0.4, "c": 0.0}), {"balance": [], "drop": []}
    for seed in range(150):
        data = with_gaps(simulated(1500, 100 + seed), cause_of(kind), 1000 + seed)
        for missing, found in covered.items():
            limits = union(kind, data, missing=missing).conf_int().loc[truth.index]
            lower, upper = limits[0], limits[1]
            found.append((lower <= truth) & (truth <= upper))
    assert np.mean(covered["balance"]) >= 0.92
    assert np.mean(covered["drop"], axis=0).min() < 0.88
