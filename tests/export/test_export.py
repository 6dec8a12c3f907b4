"""An exported predictor gives what the results do."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from support import MODEL, censored, exported, fit, panel, simulate

from mamiss import Impute, MamissError, MamissWarning, ModelAverage

SCOPE = {"pd": pd, "special": special, "log": np.log, "k": 2.5, "doses": {"p": 1, "q": 4, "r": 9}}
COX = "Surv(time, event) ~ a + b + c + strata(g)"


def rich(seed=0):
    data, rng = simulate(120, seed, gaps="b"), np.random.default_rng(seed)
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=120), "D")
    return data.assign(
        n=rng.integers(1, 5, 120),
        on=rng.random(120) < 0.5,
        day=day,
        end=day + pd.to_timedelta(rng.integers(90, size=120), "D"),
        grade=pd.Categorical(rng.choice(["lo", "mid", "hi"], 120), ["lo", "mid", "hi"], True),
        kind=pd.Categorical(rng.choice([3, 7, 8], 120)),
        h=data["g"].mask(rng.random(120) < 0.2),
        small=data["v"].round(1).astype(np.float32),
        id=np.arange(120) % 6,
        **{"odd name": data["c"]},
    )


TERMS = [
    "g * a", "0 + g:on + c", "a + a:g", "g + g:grade", "C(g, Sum) * C(n, Poly)", "C(n):c",
    "C(g, Treatment('q'))", "kind + on", "Q('odd name') + h", "log(v) + np.sqrt(t) + I(-a**2 / k)",
    "special.expit(a) + np.maximum(a, 0) + np.abs(c) + I(n // 2) + I(n % 2)",
    "center(a) + standardize(c, ddof=1) + scale(v, center=False)", "poly(a, 3)",
    "poly(a, 2, raw=True):g", "bs(a, df=5, lower_bound=-9, upper_bound=9)", "cr(a, df=4) - 1",
    "cr(a, df=3, constraints='center')", "cc(v, df=3, constraints='center')",
    "I((a > 0) & ~(c <= 1)) + I(g != 'p')", "I(grade >= 'mid')", "I(small > 0.7) + log(small)",
    "np.where(a > 0, c, 0)", "C(np.where(on, 'yes', 'no'))", "pd.cut(a, [-np.inf, 0, 1, np.inf])",
    "pd.cut(n, [1, 2, 4], labels=['few', 'many'], include_lowest=True)", "a.clip(-1, 1)",
    "np.select([a < 0, a < 1], [c, 1], 2)", "g.isin(['p', 'q']) + n.between(2, 3)", "g.map(doses)",
    "C(g.replace('p', 'q'))", "C(n.astype(str))", "on.astype(int)", "g.str.upper()",
    "b.fillna(0) + b.isna()", "C(h.fillna('none'))", "np.log(v).where(v > 0.6)",
    "I((end - day).dt.days)", "C(day.dt.quarter)", "I(day > '2021-01-01')", "a + offset(log(t))",
    "cbind(a, c)", "C(np.round(v))",
]  # fmt: skip


@pytest.mark.parametrize("right", TERMS)
def test_every_term_is_rebuilt_for_new_rows(right, tmp_path):
    res, new = fit(f"y ~ {right}", rich(), "equal", eval_env=SCOPE), rich(1)
    assert_allclose(exported(res, tmp_path).predict(new), res.predict(new), 1e-6, 1e-7)


@pytest.mark.parametrize(
    "lag",
    [
        "y.shift(1)",
        "np.log(v).diff(2)",
        "v.pct_change()",
        "a.shift().rolling(3).mean()",
        "a.groupby(id).shift(1)",
        "a.groupby([id, on]).diff()",
        "g.shift(1)",
    ],
)
def test_lags_are_computed_from_the_rows_given(lag, tmp_path):
    res, new = fit(f"y ~ c + {lag}", rich(), "equal", missing="available"), rich(1)
    with pytest.warns(MamissWarning, match="needs neighbouring rows") as ours:
        found = exported(res, tmp_path).predict(new)
    with pytest.warns(MamissWarning) as theirs:
        assert_allclose(found, res.predict(new))
    assert str(ours[0].message) == str(theirs[0].message)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("twice(a)", r"no counterpart of twice\(\)"),
        ("log(v)", r"no counterpart of <lambda>\(\)"),
        ("a.apply(lambda v: v**2)", r"no counterpart of \.apply"),
        ("a.map(twice)", "one of its arguments"),
        ("a.cumsum()", r"no counterpart of \.cumsum"),
        ("twice(a).shift()", r"no counterpart of twice"),
        ("I(a - a.mean())", "depends on the other rows"),
        ("b.fillna(b.mean())", "depends on other rows"),
        ("I(n & 2)", "other values"),
    ],
)
def test_what_the_vocabulary_lacks_is_refused_with_the_remedy(term, cause, tmp_path):
    def twice(x):
        return 2 * x

    res = fit(f"y ~ {term}", rich(), eval_env={"twice": twice, "log": lambda x: np.log(x + 1)})
    with pytest.raises(MamissError, match=f"{cause}.*as a column"):
        res.export(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("missing", ["auto", "balance", "available", "zero", "drop", "ipw"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_patterns_that_the_fit_saw_are_exact(missing, family, tmp_path):
    data = simulate(300, family=family, gaps="bc")
    res = fit("y ~ a * b + c + g", data, family=family, missing=missing)
    predictor, lost = exported(res, tmp_path), missing in ("drop", "ipw")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for which in ("mean", "linear"):
            assert_allclose(predictor.predict(data, which=which), res.predict(which=which))
    assert sum("with gaps" in str(own.message) for own in caught) == 4 * lost


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Binomial(sm.families.links.Probit()),
        sm.families.Binomial(sm.families.links.CLogLog()),
        sm.families.Poisson(sm.families.links.Sqrt()),
    ],
)
def test_other_links(family, tmp_path):
    data = simulate(family=type(family).__name__.lower())
    res = fit("y ~ v + g", data, family=family)
    assert_allclose(exported(res, tmp_path).predict(data), res.predict())


def test_a_link_of_one_s_own_is_refused(tmp_path):
    from scipy import stats

    family = sm.families.Binomial(sm.families.links.CDFLink(stats.t(3)), check_link=False)
    res = fit(["y ~ a"], simulate(family="binomial"), family=family)
    with pytest.raises(MamissError, match="link cannot be exported"):
        res.export(tmp_path / "model.json")


def test_offsets_exposures_and_arrays(tmp_path):
    data = simulate(family="poisson")
    res = fit(MODEL, data, family="poisson", exposure="t", offset=data["v"] / 9)
    predictor = exported(res, tmp_path)
    assert predictor.columns == ["a", "b", "c", "t"]
    assert_allclose(predictor.predict(data, offset=data["v"] / 9), res.predict())
    with pytest.raises(MamissError, match="new rows need one too"):
        predictor.predict(data)
    X = sm.add_constant(data[["a", "b"]].to_numpy())
    res = ModelAverage(data["y"].to_numpy(), X).fit()
    assert_allclose(exported(res, tmp_path).predict(X), res.predict(X))


@pytest.mark.parametrize("formula", ["y ~ a + b + g + on + np.log(v)", "y ~ a * g + b + offset(c)"])
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_flexible_fit_is_exact_on_any_row(formula, tmp_path):
    data = rich().assign(y=lambda d: d["y"] + np.sin(3 * d["a"]) * d["v"] + d["b"].isna())
    res, rng = fit(formula, data, candidates="flexible"), np.random.default_rng(0)
    new = rich(1).astype({"on": object}).assign(a=lambda d: 3 * d["a"], v=lambda d: d["v"] - 0.7)
    new = new.mask(rng.random(new.shape) < 0.2).assign(g=lambda d: d["g"].replace("r", "new"))
    with pytest.warns(MamissWarning, match="has not seen: 'new'"):
        assert_allclose(exported(res, tmp_path).predict(new), res.predict(new), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"missing": Impute(m=3)}, {"candidates": "flexible"}])
def test_survival_curves_and_hazard_ratios(options, tmp_path):
    data, times = censored(gaps="bc"), [0, 3, 3.5, 12]
    res = fit(COX, data, fit_options={"rng": 0}, **options)
    predictor, rows = exported(res, tmp_path), data
    assert_allclose(predictor.predict_survival(rows, times), res.predict_survival(rows, times))
    assert_allclose(predictor.predict(rows), res.predict(rows))
    assert_allclose(predictor.predict(rows, reference="mean"), res.predict(rows, reference="mean"))
    with pytest.warns(MamissWarning, match="stratum is missing, new"):
        assert predictor.predict_survival(data[:2].assign(g="z"), times).isna().all(axis=None)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_other_gaps_get_the_true_mean_given_the_rest(family, tmp_path):
    """Given a, the missing b is normal, with a slope of 0.8 and a standard deviation of 0.6."""
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=(2, 20_000))
    data = pd.DataFrame({"a": a, "b": 0.8 * a + 0.6 * noise})
    eta = 0.2 * data["a"] + data["b"] - 0.2 * data["a"] * data["b"]
    mean = {"gaussian": np.asarray, "binomial": special.expit, "poisson": np.exp}[family]
    draw = {
        "gaussian": rng.normal,
        "binomial": lambda p: rng.binomial(1, p),
        "poisson": rng.poisson,
    }
    res = fit(["y ~ a * b"], data.assign(y=draw[family](mean(eta))), family=family)
    grid, z = np.array([-1.5, 0, 1.5]), special.ndtri((np.arange(4000) + 0.5) / 4000)
    truth = [res.predict({"a": x + 0 * z, "b": 0.8 * x + 0.6 * z}).mean() for x in grid]
    found = exported(res, tmp_path).predict({"a": grid, "b": grid * np.nan})
    assert_allclose(found, truth, rtol=0.02, atol=0.01)
    if family == "poisson":  # filling in the expectation would not do
        assert not np.allclose(res.predict({"a": grid, "b": 0.8 * grid}), truth, rtol=0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_balanced_fit_s_file_predicts_new_rows_as_the_results_do(family, tmp_path):
    data, new = (simulate(400, seed, family, gaps="bc") for seed in (0, 1))
    res = fit(f"{MODEL} + g", data, family=family, missing="balance")
    assert res.diagnostics["missing"] == "balance" and new[["b", "c"]].isna().all(axis=1).any()
    predictor = exported(res, tmp_path)
    for which in ("mean", "linear"):
        assert_allclose(predictor.predict(new, which=which), res.predict(new, which=which))


def named(family="gaussian", gaps="b"):
    return panel(0, family, gaps).assign(firm=lambda d: "Firm " + d["firm"].astype(str))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_absorbed_levels_are_left_out_unless_asked_for(family, tmp_path):
    data = named(family)
    res = fit(f"{MODEL} | firm + year", data, family=family, missing="available")
    predictor = exported(res, tmp_path)
    assert "Firm" not in (tmp_path / "model.json").read_text()
    with pytest.warns(MamissWarning, match="mean of the absorbed effects"):
        found = predictor.predict(data.dropna(), which="linear")
    slopes = data[["a", "b", "c"]].fillna(0) @ res.params
    effects = res.predict(data.fillna({"b": 0}), which="linear") - slopes
    assert_allclose(found, (slopes + effects.mean())[found.index])
    predictor = exported(res, tmp_path, identifiers=True)
    assert_allclose(predictor.predict(data), res.predict())
    with pytest.warns(MamissWarning, match="effects the fit has not estimated"):
        assert predictor.predict(data[:2].assign(firm="new")).isna().all()


def test_random_intercepts_are_left_out_unless_asked_for(tmp_path):
    data = named()
    res = fit(f"{MODEL} + (1 | firm)", data, missing="available")
    predictor = exported(res, tmp_path)
    assert "Firm" not in (tmp_path / "model.json").read_text()
    assert_allclose(predictor.predict(data.drop(columns="firm")), res.predict())
    with pytest.raises(MamissError, match="identifiers=True"):
        predictor.predict(data, random_effects=True)
    predictor = exported(res, tmp_path, identifiers=True)
    assert_allclose(predictor.predict(data, random_effects=True), res.fittedvalues)


def leaves(value):
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from leaves(inner)
    else:
        yield value


@pytest.mark.parametrize("options", [{}, {"missing": Impute(m=2)}, {"candidates": "flexible"}])
def test_a_file_holds_no_row_and_does_not_grow_with_them(options, tmp_path):
    sizes = []
    for n in (700, 2800):
        data = simulate(n, gaps="b").assign(name=lambda d: d["g"] + " Doe " + d.index.astype(str))
        term = "g" if "missing" in options else "name.str.startswith('p')"
        res = fit(f"{MODEL} + {term}", data.set_index(data["name"]), **options)
        res.export(tmp_path / "model.json")
        text = (tmp_path / "model.json").read_text()
        found = {value for value in leaves(json.loads(text)) if isinstance(value, float)}
        assert "Doe" not in text and not data["y"].isin(found).any()
        assert not data[["a", "b", "c"]].isin(found).all(axis=1).any()
        sizes.append(len(found))
    assert sizes[1] < 2 * sizes[0] or sizes[1] < 6000  # four kernels of 200 centres at most


def test_new_rows_get_the_checks_of_the_results(tmp_path):
    predictor = exported(fit("y ~ np.log(v) + g + C(n)", rich()), tmp_path)
    row = {"v": 1.0, "g": "p", "n": 2}
    assert_allclose(predictor.predict(row | {"n": 2.0}), predictor.predict(row))
    assert predictor.predict(pd.DataFrame([row])[:0]).empty
    for change, message in [
        ({"g": "Q"}, "Did you mean 'q'"),
        ({"v": "1,5"}, "'v'"),
        ({"v": np.inf}, "infinite"),
    ]:
        with pytest.raises(MamissError, match=message):
            predictor.predict(row | change)
    with pytest.raises(MamissError, match="'n', which is not a column"):
        predictor.predict({"v": 1.0, "g": "p"})
    with pytest.warns(MamissWarning, match="infinite or undefined"):
        assert predictor.predict(row | {"v": -1}).isna().all()
    assert predictor.predict(dict.fromkeys(row, np.nan)).notna().all()


def test_types_that_a_file_of_new_rows_loses(tmp_path):
    data = rich().assign(site=lambda d: "0" + d["n"].astype(str), band=lambda d: pd.cut(d["v"], 3))
    res = fit("y ~ I(site == '01') + I(day > '2021-01-01') + band", data, "equal")
    as_text = data.astype({"day": str, "band": str})
    for own in (res, exported(res, tmp_path)):
        assert_allclose(own.predict(as_text), res.predict())
        with pytest.warns(MamissWarning, match="'site' has values that the fit has not seen: 1"):
            own.predict(data.astype({"site": int}))
        with pytest.raises(MamissError, match="pd.to_datetime"):
            own.predict(data.assign(day="06/15/2021"))


def test_many_strata_are_identifiers(tmp_path):
    data = censored().assign(firm=lambda d: "Firm " + d["firm"].astype(str))
    res = fit("Surv(time, event) ~ a + strata(firm)", data)
    predictor = exported(res, tmp_path)
    assert "Firm" not in (tmp_path / "model.json").read_text()
    assert_allclose(predictor.predict(data), res.predict())
    with pytest.raises(MamissError, match="identifiers=True"):
        predictor.predict_survival(data, 0)
    found = exported(res, tmp_path, identifiers=True).predict_survival(data, 0)
    assert_allclose(found, res.predict_survival(data, 0))


@pytest.mark.parametrize("gaps", ["", "bg"])
@pytest.mark.parametrize(
    "term",
    [
        "b.replace(np.nan, 5)",
        "b.replace({-99: 1, np.nan: 5})",
        "g.replace({np.nan: 'p'})",
        "g.map({'p': 1, 'q': 2, 'r': 4, np.nan: 0})",
        "g.isin(['p', np.nan])",
    ],
)
def test_a_gap_among_the_keys_of_a_lookup(term, gaps, tmp_path):
    res, new = fit([f"y ~ a + {term}"], simulate(gaps=gaps)), simulate(40, seed=3, gaps="bg")
    assert_allclose(exported(res, tmp_path).predict(new), res.predict(new))


def test_an_unsigned_cast_is_exported(tmp_path):
    data = simulate().eval("k = 3 * abs(a)")
    res = fit(["y ~ k.astype('uint8')"], data)
    assert_allclose(exported(res, tmp_path).predict(data), res.predict(data))


@pytest.mark.parametrize("site", ["another", "zone"])
@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_lone_row_s_values_are_not_in_the_relations(site, tmp_path):
    """With its own slopes, the row makes ``a:g = 83.25 * g`` hold in the fit."""
    data = simulate()
    data.loc[0, ["g", "a", "b"]] = [site, 83.25, 1.375]
    res = fit(["y ~ (a + b) * g"], data)
    predictor = exported(res, tmp_path)

    relations = json.loads((tmp_path / "model.json").read_text())["predictor"]["averages"]
    assert {loading for own in relations["relations"] for loading in own["loadings"]} == {1}
    new = simulate(seed=1).assign(g=lambda rows: rows["g"].replace("p", site))
    assert_allclose(predictor.predict(new), res.predict(new))
    assert predictor.predict(new).isna().equals(new["g"] == site)
