"""Validation on a second cohort, by results and by their file."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import metrics
from support import MODEL, censored, exported, fit, graded, panel, simulate

from mamiss import Impute, MamissError, MamissWarning, compare, load_predictor

COX = "Surv(time, event) ~ a + b"
FLEXIBLE = {"candidates": "flexible"}


def with_gaps(family="gaussian"):
    return lambda seed: simulate(seed=seed, family=family, gaps="b")


def labelled(seed):
    data = simulate(seed=seed, family="binomial", gaps="b")
    return data.assign(y=data["y"].map({0: "alive", 1: "dead"}), code=data["y"] + 1)


def counted(seed):
    return simulate(seed=seed, family="poisson", gaps="b").assign(others=3)


def times(seed):
    return censored(seed, "b").eval("time = time + 1").eval("start = time * v / 3")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


FITS = [
    (f"{MODEL} + g", with_gaps(), {"sample_weights": "v"}),
    ("y ~ a + b", labelled, {"family": "binomial"}),
    (f"{COX} + strata(g)", times, {"groups": "firm"}),
    slow("np.log(y) ~ a + b", with_gaps("gamma"), {"missing": Impute(m=2), "var_weights": "v"}),
    slow("C(code) ~ a + b", labelled, {"family": "probit"}),
    slow("I(y == 'dead') ~ a + b", labelled, {"family": "binomial", **FLEXIBLE}),
    slow("cbind(y, others) ~ a + b", counted, {"family": "quasibinomial"}),
    slow("I(y / (y + 3)) ~ a + b", counted, {"family": "quasibinomial"}),
    slow("y ~ a + b + offset(np.log(t))", counted, {"family": "poisson"}),
    slow("y ~ a + b", counted, {"family": "negativebinomial", "exposure": "t"}),
    slow("y ~ a + b", counted, {"family": sm.families.Tweedie(var_power=1.5)}),
    slow("y ~ a + b", with_gaps("gamma"), {"family": "gamma"}),
    slow("y ~ a + (1 | firm)", lambda seed: panel(seed, "binomial"), {"family": "binomial"}),
    slow("y ~ a + b | year", panel, {}),
    slow("y ~ a + b", lambda seed: graded(seed, "b"), {"family": "ordinal"}),
    slow("y ~ a + b", lambda seed: graded(seed, "b"), {"family": "multinomial", **FLEXIBLE}),
    slow("Surv(start, time, event == 1) ~ a + b", times, {"missing": Impute(m=2)}),
    slow("Surv(time) ~ a + b", times, FLEXIBLE),
    slow(f"{COX} + strata(firm)", times, {}),
]


@pytest.mark.parametrize(("formula", "make", "options"), FITS)
def test_a_file_scores_a_cohort_as_its_results_do(formula, make, options, tmp_path):
    res, cohort = fit(formula, make(0), **options), make(1)
    original = cohort.copy()
    ours = res.validate(data=cohort)
    stored = exported(res, tmp_path, identifiers="| year" in formula).validate(data=cohort)

    assert ours.nobs == len(cohort) and np.isfinite(ours.conf_int()).all(axis=None)
    assert_frame_equal(stored.summary_frame(), ours.summary_frame(), rtol=1e-6)
    assert_frame_equal(stored.differences, ours.differences)
    assert "Rows compared" in compare([ours, stored]).as_text()
    assert_frame_equal(cohort, original)
    if ours.horizon is not None:
        assert_allclose(ours.predictions, 1 - res.predict_survival(cohort, ours.horizon).iloc[:, 0])
    elif ours.hazard_ratios is None:
        assert_allclose(ours.predictions, res.predict(cohort))


@pytest.fixture(scope="module")
def logit(tmp_path_factory):
    """A fit, and its file."""
    res = fit(["y ~ a + b + g"], labelled(0), family="binomial", missing=Impute(m=2))
    return res, exported(res, tmp_path_factory.mktemp("logit"))


def test_weights_and_groups_apply_to_a_cohort():
    res = fit([MODEL], panel(0, firms=40), groups="firm", sample_weights="w")
    cohort = panel(1)
    found, errors = res.validate(cohort), cohort["y"] - res.predict(cohort)
    reference = sm.WLS(errors, np.ones(len(errors)), cohort["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": cohort["firm"]}
    )
    assert_allclose(found.scores["calibration_intercept"], reference.params)
    assert_allclose(found.scores_se["calibration_intercept"], reference.bse)
    assert pickle.loads(pickle.dumps(found)).scores.equals(found.scores)
    for name in ("w", "firm"):
        with pytest.raises(MamissError, match=rf"no column '{name}'.*data\['{name}'\] ="):
            res.validate(cohort.drop(columns=name))


def test_the_event_is_that_of_the_fit(logit):
    cohort = labelled(1)
    expected = metrics.roc_auc_score(cohort["y"] == "dead", logit[0].predict(cohort))
    reordered = cohort.assign(y=pd.Categorical(cohort["y"], ["dead", "alive"]))
    for model in logit:
        assert_allclose(model.validate(reordered).scores["auc"], expected)
        with pytest.raises(MamissError, match=r"'y' is 'Dead'.*Recode"):
            model.validate(cohort.replace({"y": {"dead": "Dead"}}))


def test_other_codes_of_an_event_get_a_warning(tmp_path):
    res = fit(["Surv(time, event == 1) ~ a"], times(0))
    for model in (res, exported(res, tmp_path)):
        with pytest.warns(MamissWarning, match="'event' has 2 in the cohort"):
            model.validate(times(1).eval("event = event + 1"))
        with pytest.raises(MamissError, match=r"event == 1.* has no events in the cohort"):
            model.validate(times(1).assign(event=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="y"), "no column 'y', which the response.*Add it"),
        (lambda d: d.assign(y=None), "No row of the cohort has the response.*'y'"),
        (lambda d: d.assign(y="alive"), "'y = dead' has no events.*coded as in the fit"),
        (lambda d: d.drop(columns="b"), r"'b', which is not a column.*np.nan"),
        (lambda d: d[:0], "no rows"),
    ],
)
def test_a_cohort_that_cannot_be_scored_is_refused(logit, change, message):
    for model in logit:
        with pytest.raises(MamissError, match=message):
            model.validate(data=change(labelled(1)))


def test_the_differences_of_a_cohort_are_counted(logit):
    cohort = labelled(1)
    cohort.loc[:2, "g"], cohort.loc[3:6, "a"], cohort.loc[7, "a"] = "new", np.nan, 9.0
    cohort.loc[8:9, "y"] = None
    for model in logit:
        with pytest.warns(MamissWarning, match="'g' has levels.*'new'.*3 rows"):
            found = model.validate(cohort)
        table = found.differences
        assert table.loc["g", "rows_with_new_level"] == 3 == found.diagnostics["new_levels"]
        assert table.loc["a", "rows_outside"] >= 1 and table.loc["a", "high"] == 9
        assert_allclose(table.loc["a", ["fitted_missing", "missing"]], [0, 4 / 150])
        assert_allclose(table.loc["b", "fitted_mean"], labelled(0)["b"].mean())
        assert found.nobs == 148 and found.diagnostics["rows_not_scored"] == {"response missing": 2}
        assert "gaps in 'a', where the fit had none" in found.summary().as_text()


def test_mistakes_in_the_call_are_explained(logit):
    res, predictor = logit
    with pytest.raises(MamissError, match="has no folds"):
        res.validate(5, data=labelled(1))
    with pytest.raises(MamissError, match="Leave horizon out"):
        res.validate(labelled(1), horizon=5)
    with pytest.raises(MamissError, match="Pass a cohort"):
        predictor.validate()
    with pytest.warns(MamissWarning, match="those that were fitted"):
        res.validate(labelled(0))
    with pytest.warns(MamissWarning, match="fit's units"):
        res.validate(labelled(1).eval("a = a + 10"))


def entering(seed, earliest, rows=1500):
    """People of one population, who enter during the ten years from this age."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=rows)
    entry = rng.uniform(earliest, earliest + 10, rows)
    years = rng.exponential(1 / (0.03 * np.exp(0.3 * a)))
    return pd.DataFrame(
        {"a": a, "entry": entry, "exit": entry + years.clip(max=25), "event": years <= 25}
    )


@pytest.mark.parametrize(("fitted_entry", "cohort_entry"), [(50, 60), (60, 50)])
def test_risks_start_when_both_cohorts_have_entered(fitted_entry, cohort_entry, tmp_path):
    res = fit(["Surv(entry, exit, event) ~ a"], entering(0, fitted_entry))
    cohort = entering(1, cohort_entry)
    for model in (res, exported(res, tmp_path)):
        found = model.validate(cohort, horizon=75)
        assert 60 < found.start < 60.2
        expected = 1 - res.predict_survival(cohort, 75, given=found.start)[75]
        assert_allclose(found.predictions, expected)
        # Risks from each one's own first entry would give about 0.7 and 1.5.
        assert abs(found.scores["observed_over_expected"] - 1) < 0.15
        with pytest.raises(MamissError, match="Too few rows have entered by the horizon 58"):
            model.validate(cohort, horizon=58)


@pytest.mark.parametrize("options", [{}, slow(FLEXIBLE)])
def test_a_death_among_the_first_few_to_enter_moves_no_held_out_risk(options):
    data = entering(0, 60, rows=300)
    early = pd.DataFrame({"a": 0.0, "entry": [40, 41], "exit": [45, 46], "event": [True, False]})
    labels = np.arange(302) % 3
    formula = "Surv(entry, exit, event) ~ a"
    usual = fit(formula, data, **options).validate(labels[:300], horizon=75)
    both = pd.concat([data, early], ignore_index=True)
    found = fit(formula, both, **options).validate(labels, horizon=75)
    # That death halves the Kaplan-Meier curve, which would raise the mean risk by 0.3.
    assert_allclose(found.predictions.mean(), usual.predictions.mean(), atol=0.02)
    assert_allclose(found.scores["brier"], usual.scores["brier"], atol=0.01)


def test_copies_in_a_cohort_count_once(logit):
    cohort = labelled(1)
    for model in logit:
        tripled = model.validate(pd.concat([cohort] * 3))
        assert_allclose(tripled.conf_int(), model.validate(cohort).conf_int())
        assert "300 rows are copies" in tripled.summary().as_text()


def test_fitted_rows_among_new_ones_are_counted(logit):
    pooled = pd.concat([labelled(1), labelled(0)[:40]], ignore_index=True)
    with pytest.warns(MamissWarning, match="190 rows, 40 equal those that were fitted"):
        logit[0].validate(pooled)
    # In a table of a few categories, nearly every row equals a fitted one by chance.
    coarse = fit(["y ~ g"], labelled(0), family="binomial").validate(labelled(1))
    assert "were fitted" not in coarse.summary().as_text()


def test_times_in_other_units_get_a_warning():
    res = fit([COX], times(0))
    with pytest.warns(MamissWarning, match="times have the fit's units"):
        found = res.validate(times(1).eval("time = time / 365"))
    # Every risk would be zero, and the intercept meaningless.
    assert found.horizon is None and "calibration_intercept" not in found.scores


def test_a_rare_code_in_the_fit_does_not_hide_other_codes():
    data = times(0)
    data.loc[data.index[:2], "event"] = 9
    res = fit(["Surv(time, event == 1) ~ a"], data)
    with pytest.warns(MamissWarning, match="'event' has 2 in the cohort, but had only 0, 1 in"):
        res.validate(times(1).eval("event = event + 1"))


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_rows_that_the_fit_left_out_are_not_said_to_end_a_series():
    data = simulate()
    data.loc[data["g"] == "q", "b"] = np.nan
    found = fit("y ~ a + b + g", data, always="b").validate(2)
    assert found.diagnostics["rows_not_scored"] == {"left out of the fit": data["b"].isna().sum()}


def test_folds_and_a_cohort_stand_side_by_side_without_a_rank():
    res = fit([MODEL], simulate())
    text = compare([res.validate(2), res.validate(simulate(seed=1))], ci=True).as_text()
    assert "different data" in text and "Rank" not in text


def test_a_response_that_a_file_cannot_compute_refuses_only_validation(tmp_path):
    scope = {"own": lambda y: y**3}
    res = fit(["own(y) ~ a"], simulate(), eval_env=scope)
    predictor, cohort = exported(res, tmp_path), simulate(seed=1)
    assert_allclose(predictor.predict(cohort), res.validate(cohort).predictions)
    with pytest.raises(MamissError, match=r"cannot compute the response 'own\(y\)'"):
        predictor.validate(cohort)


def test_a_file_of_an_earlier_release_says_why_it_cannot_be_validated():
    samples = sorted((Path(__file__).parents[2] / "export" / "samples").rglob("*.json"))
    documents = {path: json.loads(path.read_text()) for path in samples}
    old = next(path for path, own in documents.items() if "version" in own and own["version"] == 1)
    with pytest.raises(MamissError, match="earlier release"):
        load_predictor(old).validate(simulate())


def test_a_file_holds_no_summary_of_under_five_rows(tmp_path):
    data = simulate().assign(odd=0.0)
    data.loc[:1, "odd"] = [3.217, 8.431]
    fit(["y ~ a + odd"], data).export(tmp_path / "model.json")
    entry = json.loads((tmp_path / "model.json").read_text())["predictor"]["validation"]
    a, odd = (own["figures"] for own in entry["covariates"])
    assert a[2] < data["a"].min() and a[3] > data["a"].max()
    assert odd[1] is None and 8.431 not in odd


@pytest.mark.parametrize("family", ["ordinal", slow("multinomial")])
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_row_with_a_level_of_its_own_is_left_out_and_counted(family):
    usual = graded(12)
    data = usual.assign(y=usual["y"].cat.add_categories("lone"))
    data.loc[data.index[0], "y"] = "lone"
    labels = np.arange(len(data)) % 3
    res = fit([MODEL], usual, family=family)
    expected = res.validate(labels).scores["calibration_slope"]

    found = fit([MODEL], data, family=family).validate(labels)
    assert found.diagnostics["rows_not_scored"] == {"a fit lacked their level of the response": 1}
    assert abs(found.scores["calibration_slope"] - expected) < 0.1
    assert res.validate(data).nobs == len(data) - 1
