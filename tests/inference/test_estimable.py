"""What an empty cell, collinear columns or separation leave without an estimate is NaN."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import fit, simulate

from mamiss import IPW, Impute, MamissError, MamissWarning, ModelAverage, compare, load_predictor

pytestmark = pytest.mark.filterwarnings(
    "ignore:Removed", "ignore:.*cannot be estimated, and is NaN"
)

CELL = "a = 'r' and b = 'v'"
GRID = pd.DataFrame([(a, b, 0.5) for a in "pqr" for b in "uv"], columns=["a", "b", "x"])
EMPTY = (GRID["a"] == "r") & (GRID["b"] == "v")


def factorial(n=240, seed=0):
    """Return a three by two layout whose cell (r, v) has no row."""
    rng = np.random.default_rng(seed)
    data = GRID[~EMPTY].sample(n, replace=True, random_state=seed).reset_index(drop=True)
    data["x"] = rng.normal(size=n)
    eta = 0.5 * data["x"] + (data["b"] == "v") * np.where(data["a"] == "p", 1.0, -1.0)
    latent = eta + rng.logistic(size=n)
    return data.assign(
        y=eta + rng.normal(size=n),
        won=1 * (latent > 0),
        grade=np.digitize(latent, [-0.7, 0.7]),
        time=rng.exponential(np.exp(-eta)),
        died=1,
        site=np.arange(n) % 12,
    )


def reordered(data):
    """Return the same rows, with the empty cell as the reference."""
    return data.assign(a=pd.Categorical(data["a"], [*"rqp"]), b=pd.Categorical(data["b"], [*"vu"]))


def with_gaps(data, name, seed=1):
    lost = np.random.default_rng(seed).random(len(data)) < 0.2
    return data.assign(**{name: data[name].mask(lost)})


def predicted(predict, rows=GRID, cause=CELL):
    with pytest.warns(MamissWarning, match=f"NaN for 1 row .*{cause}"):
        return predict(rows)


def exported(res, folder, **options):
    res.export(folder / "model.json", **options)
    return load_predictor(folder / "model.json")


@pytest.mark.parametrize("formula", ["y ~ a * b + x", ["y ~ a * b + x"]], ids=["one", "listed"])
@pytest.mark.parametrize("order", [lambda data: data, reordered], ids=["last", "first"])
def test_an_empty_cell_matches_the_model_of_the_cells_that_have_rows(formula, order):
    data = factorial()
    options = {"always": "a * b + x"} if isinstance(formula, str) else {}
    res = ModelAverage.from_formula(formula, order(data), **options).fit()
    cells = smf.ols("y ~ 0 + I(a + b) + x", data).fit(cov_type="HC3")

    frame = predicted(res.get_prediction).summary_frame()
    expected = cells.get_prediction(GRID[~EMPTY]).summary_frame()
    assert frame[EMPTY].isna().all(axis=None)
    assert_allclose(frame.loc[~EMPTY, ["mean", "mean_se"]], expected[["mean", "mean_se"]])

    with pytest.warns(MamissWarning, match=f"is NaN, because .*{CELL}"):
        effects = res.get_margeff(["b", "x"]).summary_frame()
    assert effects.iloc[0, :-1].isna().all()
    assert_allclose(effects.loc["x", ["coef", "std_err"]], [cells.params["x"], cells.bse["x"]])
    at_p = res.get_margeff("b", subset="a == 'p'")
    difference = cells.t_test(np.array([-1, 1, 0, 0, 0, 0]))
    assert_allclose([at_p.margeff.abs(), at_p.margeff_se], [difference.effect, difference.sd[0]])


def test_coefficients_and_hypotheses_that_need_the_empty_cell_are_withheld():
    data = factorial()
    with pytest.warns(MamissWarning, match=rf"'b\[T.u\]'.* cannot be estimated.*{CELL}"):
        res = ModelAverage.from_formula("y ~ a * b + x", reordered(data), always="a * b").fit()
    assert list(res.params.dropna().index) == list(res.pvalues.dropna().index) == ["x"]
    assert res.summary_frame().drop("x").iloc[:, :-1].isna().all(axis=None)
    assert res.bootstrap(3, rng=0).conf_int().drop("x").isna().all(axis=None)
    assert "nan" not in res.summary().as_text()

    with pytest.warns(MamissWarning, match=CELL):
        tests = res.t_test("b[T.u] = 0, b[T.u] + a[T.p]:b[T.u] = 0")
    expected = smf.ols("y ~ 0 + I(a + b) + x", data).fit(cov_type="HC3").t_test([1, -1, 0, 0, 0, 0])
    assert_allclose(tests.tvalue, [np.nan, expected.tvalue.item()])
    with pytest.raises(MamissError, match=CELL):
        res.wald_test("b[T.u] = 0, x = 0")


def test_an_interaction_that_loses_its_only_column_still_has_its_cell_withheld():
    res = ModelAverage.from_formula("y ~ a * b + x", factorial().query("a != 'q'")).fit()
    assert predicted(res.predict, GRID.query("a != 'q'")).isna().tolist() == [0, 0, 0, 1]
    with pytest.warns(MamissWarning, match=CELL):
        assert res.get_margeff("b").margeff.isna().all()
    with pytest.warns(MamissWarning, match=f"not drawn.*{CELL}"):
        res.plot_effect("b", by="a")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a * b + x", {"missing": "drop"}),
        ("y ~ a * b + x", {"missing": "balance"}),
        ("y ~ a * b + x", {"missing": "available"}),
        pytest.param("y ~ a * b + x", {"missing": IPW("y")}, marks=pytest.mark.slow),
        ("y ~ a * b + x | site", {"missing": "drop"}),
        ("won ~ a * b + x", {"missing": "drop", "family": "binomial"}),
        ("grade ~ a * b + x", {"missing": "drop", "family": "ordinal"}),
        pytest.param(
            "grade ~ a * b + x",
            {"missing": "drop", "family": "multinomial"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_no_prediction_depends_on_the_order_of_the_levels(formula, options, tmp_path):
    data, rows = with_gaps(factorial(), "x"), GRID.assign(site=3)
    one, other = (
        ModelAverage.from_formula(formula, each, always="a * b", **options).fit("kl")
        for each in (data, reordered(data))
    )
    expected = predicted(one.predict, rows)
    assert expected[~EMPTY].notna().all(axis=None) and expected[EMPTY].isna().all(axis=None)
    for predictor in (other, exported(other, tmp_path, identifiers=True)):
        assert_allclose(predicted(predictor.predict, rows), expected, rtol=1e-5)
    with pytest.warns(MamissWarning, match=CELL):
        effects = [res.get_margeff(["b", "x"]).margeff.dropna() for res in (one, other)]
    assert set(effects[0].index.get_level_values(-1)) == {"x"}
    assert_allclose(*effects, rtol=1e-5)


def test_the_survival_curve_of_an_empty_cell_is_withheld(tmp_path):
    one, other = (
        ModelAverage.from_formula(["Surv(time, died) ~ a * b + x"], each).fit()
        for each in (factorial(), reordered(factorial()))
    )
    expected = predicted(lambda rows: one.predict_survival(rows, [1.0]))
    assert expected[1.0].isna().equals(EMPTY)
    for predictor in (other, exported(other, tmp_path)):
        curves = predicted(lambda rows, p=predictor: p.predict_survival(rows, [1.0]))
        assert_allclose(curves, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The effects leave out some imputed rows")
def test_rows_that_are_imputed_into_the_empty_cell_estimate_nothing_and_bend_nothing():
    data = factorial()
    # Only the later frames have rows there, with a response far from every other cell's.
    moved = data.index[(data["a"] == "p") & (data["b"] == "v")][:6]
    data.loc[moved, "y"] += 20
    frames = [data.assign(a=data["a"].mask(data.index.isin(moved), level)) for level in "prr"]
    fits = [smf.ols("y ~ 0 + I(a + b) + x", frame).fit() for frame in frames]
    expected = np.mean([fit.predict(GRID[~EMPTY]) for fit in fits], axis=0)
    for given in (frames, [*map(reordered, frames)]):
        res = ModelAverage.from_formula("y ~ a * b + x", given, always="a * b + x").fit()
        assert_allclose(predicted(res.predict), [*expected, np.nan])
        with pytest.warns(MamissWarning, match=f"is NaN, because .*{CELL}"):
            effects = res.get_margeff(["b", "x"]).margeff
        assert_allclose(effects, [np.nan, np.mean([fit.params["x"] for fit in fits])])


@pytest.mark.parametrize("lost", ["a", "y"])
def test_the_imputer_cannot_supply_a_cell(lost, tmp_path):
    data = with_gaps(factorial(), lost)
    if lost == "y":  # the cell has too few rows to be a block, and none has a response
        data.loc[data.index[data["y"].isna()][:4], ["a", "b"]] = "r", "v"
    model = ModelAverage.from_formula("y ~ a * b + x", data, missing=Impute("em", m=2))
    res = model.fit(rng=0)
    assert any(((frame["a"] == "r") & (frame["b"] == "v")).any() for frame in res.imputations)
    for predictor in (res, exported(res, tmp_path)):
        assert predicted(predictor.predict).isna().equals(EMPTY)
        assert predictor.predict(GRID[:1].assign(a=None)).notna().all()


def test_collinear_columns_predict_only_rows_that_keep_their_relation(tmp_path):
    data = factorial().assign(z=lambda d: 1e6 + d["site"], total=lambda d: d["x"] + d["z"])
    res = ModelAverage.from_formula("y ~ x + z + total", data, always="x + z + total").fit()
    plain = smf.ols("y ~ x + I(z - 1e6)", data).fit(cov_type="HC3")
    rows = data[:3].assign(total=data["total"][:3] + np.array([0, 0, 0.01]))
    for predictor in (res, exported(res, tmp_path)):
        values = predicted(predictor.predict, rows, "'x', 'z', 'total' are collinear")
        assert_allclose(values, [*plain.predict(rows[:2]), np.nan])
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    with pytest.warns(MamissWarning, match="collinear"):
        assert res.get_margeff("x").margeff.isna().all()
    # The table is that of the formula without the redundant term.
    assert_allclose(res.params[["x", "z"]], plain.params[1:])
    assert_allclose(res.t_test("x + total = 0").tvalue, plain.tvalues["x"])
    with pytest.warns(MamissWarning, match="collinear"):
        assert np.isnan(res.t_test("total = 0").effect)


def test_a_categorical_that_another_is_nested_in_has_no_coefficient():
    data, right = factorial().assign(east=lambda d: d["site"] > 5), "east + C(site) + x"
    res = ModelAverage.from_formula(f"y ~ {right}", data, always=right).fit()
    assert np.isnan(res.params["east[T.True]"])
    assert_allclose(res.params["x"], smf.ols("y ~ C(site) + x", data).fit().params["x"])


def test_a_change_in_an_absorbed_variable_has_no_prediction(tmp_path):
    data = factorial().assign(size=lambda d: d["site"] ** 2)
    res = ModelAverage.from_formula("y ~ size + x | site", data, always="x").fit()
    rows = data[:3].assign(size=data["size"][:3] + np.array([0, 0, 1]))
    expected = smf.ols("y ~ C(site) + x", data).fit().predict(rows[:2])
    for predictor in (res, exported(res, tmp_path, identifiers=True)):
        values = predicted(predictor.predict, rows, "'size' is absorbed")
        assert_allclose(values, [*expected, np.nan])


def test_a_held_out_row_that_is_alone_in_its_cell_is_counted():
    data = factorial()
    data.loc[0, ["a", "b"]] = "r", "v"
    res = ModelAverage.from_formula(["y ~ a * b + x"], data).fit(cov_type="nonrobust")
    with pytest.warns(MamissWarning, match="lacked their combination of values"):
        res.validate(3)


@pytest.mark.parametrize("se", ["calibrated", "buckland"])
@pytest.mark.parametrize(("level", "finite"), [("r", ["Intercept", "a[T.q]", "x"]), ("p", ["x"])])
def test_partial_separation_leaves_only_the_finite_coefficients(se, level, finite):
    data = factorial().assign(won=lambda d: d["won"] * (d["a"] != level))
    with pytest.warns(MamissWarning, match="Partial separation .* are NaN"):
        res = ModelAverage.from_formula(["won ~ a + x"], data, family="binomial").fit(se=se)
    rest = smf.logit("won ~ a + x", data[data["a"] != level]).fit(disp=0)
    assert list(res.params.dropna().index) == list(res.bse.dropna().index) == finite
    assert_allclose(res.params[finite], rest.params[finite], rtol=1e-6)
    with pytest.warns(MamissWarning, match=r"'a\[T.r\]' has no standard error"):
        effects = res.get_margeff()
    assert effects.margeff.notna().all()
    assert np.isnan(effects.margeff_se["a[T.r]"]) and effects.margeff_se["x"] > 0
    with pytest.warns(MamissWarning, match="no finite estimate"):
        assert np.isnan(res.t_test("a[T.r] = 0").effect)
    if level == "p":  # both run off, and their difference does not
        assert_allclose(res.t_test("a[T.r] - a[T.q] = 0").effect, rest.params["a[T.r]"], rtol=1e-5)


def test_a_perfect_predictor_is_not_given_the_effect_zero():
    data = factorial().assign(sign=lambda d: d["won"] + 0.1 * np.sin(d["site"]))
    with pytest.warns(MamissWarning, match="predicted perfectly by 'sign'"):
        res = ModelAverage.from_formula("won ~ sign + x", data, family="binomial").fit()
    assert res.params.isna().tolist() == [False, True, False]
    with pytest.warns(MamissWarning, match="'sign' is NaN: every candidate"):
        assert res.get_margeff().margeff.isna().tolist() == [True, False]


def test_a_stored_square_and_its_root_have_no_effects_of_their_own():
    data = factorial().assign(square=lambda d: d["x"] ** 2, above=lambda d: 1.0 * (d["site"] > 5))
    res = ModelAverage.from_formula(["y ~ x + square + site + above"], data).fit()
    with pytest.warns(MamissWarning, match="tied by an exact relation"):
        effects = res.get_margeff().margeff
    # The jump at a cutoff is an effect, and so is the slope on either side.
    assert_allclose(effects, [np.nan, np.nan, *res.params[["site", "above"]]], rtol=1e-6)
    with pytest.raises(MamissError, match=r"'x', 'square' are tied.*I\(x\*\*2\)"):
        res.plot_effect("x")


def test_a_period_without_treated_rows_is_not_drawn_as_a_reference():
    data = factorial().assign(t=lambda d: d["site"] % 4, treated=lambda d: 1 * (d["b"] == "v"))
    data = data.query("not (treated == 1 and t == 2)")
    res = ModelAverage.from_formula(["y ~ treated * C(t)"], data).fit()
    points, references = res.plot_event_study("treated:C(t)").axes[0].lines[:2]
    expected = smf.ols("y ~ treated * C(t)", data.query("t != 2")).fit().params[-2:]
    assert_allclose(points.get_ydata(), np.insert(expected.to_numpy(), 1, np.nan))
    assert references.get_xdata().tolist() == [0]


def test_a_separated_period_is_neither_drawn_nor_hidden():
    rng = np.random.default_rng(0)
    data = simulate(600).assign(t=rng.integers(-3, 3, 600))
    data["y"] = rng.poisson(np.exp(0.3 * data["a"])) * (data["t"] != 2)
    periods = "C(t, Treatment(-1))"
    with pytest.warns(MamissWarning, match="Partial separation"):
        res = fit(f"y ~ {periods} + a", data, always=periods, family="poisson")
    assert res.plot_event_study().axes[0].get_ylim()[0] > -2
    assert "no estimate" in compare([res]).as_text()
