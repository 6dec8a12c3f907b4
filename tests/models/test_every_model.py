"""The common checks: what must hold of every registered model.

A new kind fails the first test until it has an example here, and then gets all the others.
"""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    MODEL,
    assert_same,
    censored,
    entering_late,
    exported,
    fit,
    graded,
    imputed,
    overdispersed,
    panel,
)

from mamiss import ARM, CV, IPW, Impute, MamissError, MamissWarning, ModelAverage, Screened, compare
from mamiss.models import registry
from mamiss.models.two_stage.model import TwoStage

MIXED = f"{MODEL} + (1 | firm)"


def with_trials(seed=0, gaps=()):
    data = overdispersed(seed, gaps)
    return data.assign(failures=np.random.default_rng(seed).poisson(8, len(data)))


def clustered(family):
    return lambda seed=0, gaps=(): panel(seed, family, gaps, firms=40)


MODELS = {
    "cox": ("Surv(time, event) ~ a + b + c + strata(g)", "gaussian", censored),
    "negative binomial": (MODEL, "negativebinomial", overdispersed),
    "quasi-Poisson": (MODEL, "quasipoisson", overdispersed),
    "quasi-binomial": ("cbind(y, failures) ~ a + b + c", "quasibinomial", with_trials),
    **{own: (MODEL, own, graded) for own in ("ordinal", "multinomial")},
    **{own: (MIXED, own, clustered(own)) for own in ("gaussian", "binomial", "poisson")},
}
PLAIN = {f"plain {own}": (MODEL, own, clustered(own)) for own in ("gaussian", "poisson", "gamma")}
SEVERAL = {
    "late entry": ("Surv(start, time, event) ~ a + b + c", "gaussian", entering_late),
    "slopes": ("y ~ year + a + b + c + (year | firm)", "gaussian", clustered("gaussian")),
    "nested": (f"{MODEL} + (1 | firm/g)", "poisson", clustered("poisson")),
}
EXAMPLES = MODELS | PLAIN | SEVERAL
every = pytest.mark.parametrize(("formula", "family", "make"), EXAMPLES.values(), ids=EXAMPLES)
METHODS = ["aic", "aicc", "bic", "mallows", "jackknife", "hrcp", "kl", CV(3, repeats=1), ARM(2)]
STRATEGIES = ["drop", "available", "balance", "zero", "ipw", Impute(m=2), Impute("em", m=2)]
RESULTS = {
    "margins": lambda res, data: res.get_margeff().summary_frame().iloc[:, :2],
    "candidate": lambda res, data: res.candidate(1).bse,
    "curves": lambda res, data: res.predict_survival(data, [1, 2]),
    "new observations": lambda res, data: res.get_prediction(data).conf_int(obs=True),
    "ratios": lambda res, data: res.summary_frame(eform=True).iloc[:, :2],
    "top": lambda res, data: res.top(weight=0.9).params,
    "effect plot": lambda res, data: res.plot_effect("a").axes[0].lines[0].get_ydata(),
}


def test_every_registered_model_has_an_example():
    models = (
        ModelAverage.from_formula(formula, make(), family=family)._dataset.model
        for formula, family, make in EXAMPLES.values()
    )
    # It refuses every criterion that these checks use, and has the like in a file of its own.
    assert {type(model) for model in models} == set(registry.MODELS) - {TwoStage}


def slopes(res):
    """The places of a, b and c among the parameters of the last equation."""
    names = res.params.index.get_level_values(-1)
    return [np.flatnonzero(names == name)[-1] for name in "abc"]


def finite_or_refused(compute):
    """A refusal must end in a remedy, which is a sentence of its own."""
    try:
        found = compute()
    except MamissError as error:
        assert ". " in str(error) and str(error).endswith(".")
        return None
    assert np.isfinite(np.asarray(found, dtype=float)).all()
    return found


@pytest.mark.slow
@every
@pytest.mark.parametrize("missing", STRATEGIES, ids=str)
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_every_strategy_and_method_finds_the_effect_or_is_refused(formula, family, make, missing):
    formulas = [formula.replace("a + b + c", right) for right in ("b", "a + b")]
    data, valid = make(7, "b"), []
    for method in METHODS:

        def importance(method=method):
            return imputed(formulas, data, missing, method, family=family).importance["a"]

        if (found := finite_or_refused(importance)) is not None:
            valid.append(found)
    assert min(valid, default=1) > 0.5
    if missing == "balance" and "|" in formula:
        assert not valid
    else:
        assert len(valid) >= 2 or missing in ("zero", "ipw", Impute("em", m=2))


@pytest.mark.slow
@every
@pytest.mark.parametrize("missing", ["auto", Impute(m=2)], ids=["default", "impute"])
def test_every_further_result_is_finite_or_refused(formula, family, make, missing):
    data = make(8, "b")
    res = fit(
        formula, data, family=family, missing=missing, fit_options={"se": "calibrated", "rng": 0}
    )
    found = [finite_or_refused(lambda own=own: own(res, data[:9])) for own in RESULTS.values()]
    plt.close("all")
    assert sum(own is not None for own in found) >= 4


@pytest.mark.slow
@every
@pytest.mark.parametrize("missing", ["auto", Impute(m=3)], ids=["default", "impute"])
def test_gaps_cost_no_row_and_every_result_works(formula, family, make, missing):
    data = make(gaps="bc")
    options = {"family": family, "missing": missing, "fit_options": {"se": "calibrated", "rng": 0}}
    res = fit(formula, data, **options)
    assert res.nobs == len(data) and res.bse.notna().all()
    assert res.fittedvalues.notna().all(axis=None) and res.resid.notna().all(axis=None)
    assert_allclose(res.get_prediction(data).predicted_mean, res.predict())
    assert_allclose(np.diag(res.cov_params()), res.bse**2)
    assert res.wald_test(np.eye(len(res.params))[slopes(res)[:2]]).pvalue < 0.05
    assert_same(pickle.loads(pickle.dumps(res)), res)
    assert "Rows used" in compare([res, res.bootstrap(2, rng=0)]).as_text()
    assert "Leading candidates" in res.summary().as_text()
    for figure in (res.plot_weights(), res.plot_coefficients(), res.plot_inclusion()):
        plt.close(figure)


# A mixed model imputes in each fold, which takes seconds.
@pytest.mark.parametrize(
    ("formula", "family", "make"),
    [
        pytest.param(*example, id=name, marks=[pytest.mark.slow] if "|" in example[0] else [])
        for name, example in EXAMPLES.items()
    ],
)
def test_validation_and_export_work(formula, family, make, tmp_path):
    data = make(10, "b")
    res = fit(formula, data, family=family)
    found = res.validate(2)
    assert found.nobs == len(data) and np.isfinite(found.summary_frame()).all(axis=None)
    assert abs(found.scores["calibration_slope"] - 1) < 4 * found.scores_se["calibration_slope"]
    assert "Rank" in compare([found, found]).as_text() and "Incomplete" in str(found)
    plt.close(found.plot_calibration())
    if "|" in formula:  # it has imputed, and a file fills gaps in its own way
        assert_allclose(exported(res, tmp_path).predict(data.dropna()), res.predict(data.dropna()))
        res = fit(formula, data, family=family, missing="available")
    assert_allclose(exported(res, tmp_path).predict(data), res.predict())


@pytest.mark.slow
@every
def test_flexible_candidates_predict_or_are_refused(formula, family, make):
    data, options = make(9, "b"), {"family": family, "candidates": "flexible"}
    if finite_or_refused(lambda: fit(formula, data, **options).predict()) is None:
        assert "|" in formula or family == "ordinal"
        return
    res = fit(formula, data, **options)
    assert res.importance.idxmax() == "a" and res.resid.notna().all(axis=None)
    found = [finite_or_refused(lambda own=own: own(res, data[:9])) for own in RESULTS.values()]
    plt.close("all")
    assert sum(own is not None for own in found) >= 2
    effects = res.bootstrap(2, rng=0).params
    assert effects.get("high", effects)["a"] > 0 and "Rows used" in res.summary().as_text()


@pytest.mark.slow
@every
def test_row_order_and_units_do_not_matter(formula, family, make):
    data = make(1, "c")
    # A mixed model would impute, and random draws follow the order of the rows.
    options = {"family": family, "missing": "available" if "|" in formula else "auto"}
    res = fit(formula, data, **options)
    other = data.sample(frac=1, random_state=0).assign(a=lambda d: 1e4 * d["a"] - 1e7)
    other = other.assign(**{t: other[t] ** 3 for t in ("time", "start") if t in data})
    moved = fit(formula, other, **options)
    own = slopes(res)
    assert_allclose(moved.params.iloc[own] * [1e4, 1, 1], res.params.iloc[own], 1e-5, 1e-7)
    assert_allclose(moved.bse.iloc[own] * [1e4, 1, 1], res.bse.iloc[own], rtol=1e-5)


@every
def test_nearly_collinear_columns_keep_their_precision(formula, family, make):
    data = make(2)
    res = fit([formula], data, [1], family=family)
    close = fit([formula], data.assign(b=data["a"] + 1e-5 * data["b"]), [1], family=family)
    own = slopes(res)[1:]
    assert_allclose(close.params.iloc[own] * [1e-5, 1], res.params.iloc[own], rtol=1e-4)
    assert_allclose(close.bse.iloc[own] * [1e-5, 1], res.bse.iloc[own], rtol=1e-4)


@pytest.mark.slow
@every
@pytest.mark.parametrize(
    "candidates", ["stepwise", "nested", Screened(size=1, nested=True)], ids=str
)
def test_every_rule_finds_the_strong_term(formula, family, make, candidates):
    assert fit(formula, make(3), "aic", family=family, candidates=candidates).importance["a"] > 0.9


@pytest.mark.slow
@every
def test_clustered_errors_are_near_those_of_leaving_out_each_group(formula, family, make):
    data = make(4).assign(town=lambda d: d["firm"] // 2)
    with pytest.warns(MamissWarning, match="only 20 groups"):
        res = fit(
            [formula], data, [1], family=family, groups="town", fit_options={"se": "calibrated"}
        )
    moves = [fit([formula], data[data["town"] != g], [1], family=family).params for g in range(20)]
    assert_allclose(
        res.bse, np.sqrt(0.95 * np.square(moves - res.params.to_numpy()).sum(0)), rtol=0.1
    )


@pytest.mark.parametrize("model", list(MODELS)[:6])
def test_known_probabilities_act_as_sampling_weights(model):
    formula, family, make = MODELS[model]
    data = make(5, "b").assign(p=lambda d: 100 / d["w"])
    res = fit(formula, data, "kl", family=family, missing=IPW(probabilities="p"))
    assert_allclose(
        res.params,
        fit(formula, data.dropna(), "kl", family=family, sample_weights="w").params,
        atol=1e-6,
    )
    assert (
        fit(formula, data, family=family, missing="ipw", fit_options={"se": "calibrated"})
        .bse.notna()
        .all()
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        *(
            (model, {"method": "arm", "missing": "drop"}, "method='arm' is not valid")
            for model in MODELS
        ),
        ("cox", {"method": "jackknife"}, "least squares"),
        ("cox", {"missing": Impute("em")}, "censored time"),
        ("cox", {"missing": "zero"}, "only for GLMs"),
        ("cox", {"var_weights": "v"}, "sample_weights="),
        ("cox", {"exposure": "t"}, "the time is the exposure"),
        ("ordinal", {"var_weights": "v"}, "repeat it"),
        ("ordinal", {"candidates": "flexible"}, "In an ordinal model"),
        ("ordinal", {"candidates": "regularized"}, "this is an ordinal model"),
        ("multinomial", {"offset": "t"}, "no one level"),
        ("multinomial", {"exposure": "t"}, "the exposure's logarithm"),
        ("gaussian", {"method": "mallows"}, "least squares"),
        ("gaussian", {"missing": "ipw"}, "whole groups"),
        *(
            (model, {"missing": "balance"}, "missing='balance' is not valid")
            for model in ("gaussian", "binomial", "poisson")
        ),
        ("gaussian", {"sample_weights": "w"}, "whole groups"),
        ("gaussian", {"missing": Impute("em")}, "rows as independent"),
        ("gaussian", {"groups": "year"}, "splits some levels"),
        ("binomial", {"fit_options": {"cov_type": "HC1"}}, "Leave cov_type out"),
        (
            "poisson",
            {"fit_options": {"cov_type": "cluster", "cov_kwds": {"groups": "year"}}},
            "splits",
        ),
    ],
)
def test_what_is_not_valid_is_refused_with_the_reason(model, options, message):
    formula, family, make = MODELS[model]
    with pytest.raises(MamissError, match=message):
        _ = fit(formula, make(gaps="b"), family=family, **options).bse


@pytest.mark.parametrize("model", ["cox", "negative binomial", "binomial", "poisson"])
def test_a_level_without_events_is_warned_of(model):
    formula, family, make = MODELS[model]
    data = make(6)
    data["none"] = data["year"] == 0
    data.loc[data["none"], ["y", "event"]] = 0
    with pytest.warns(MamissWarning, match=r"Partial separation in 'none\[T.True\]'"):
        imputed([f"{formula} + none"], data, "raise", "aic", family=family)
