"""Imputations that arrive in one frame, or in frames that do not match."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import MODEL, assert_same, buckland, fit, simulate

from mamiss import MamissError, MamissWarning

ORIGINAL = simulate(gaps=["b"])[["y", "a", "b", "c", "v"]]
FRAMES = [
    ORIGINAL.fillna({"b": pd.Series(np.random.default_rng(i).normal(size=150))}) for i in range(5)
]


def stack(marker, label=None, original=False):
    frames = [ORIGINAL] * original + FRAMES
    numbered = [f.assign(**{marker: i}) for i, f in enumerate(frames, 1 - original)]
    long = pd.concat(numbered)
    return (long.assign(**{label: long.index + 1}) if label else long).reset_index(drop=True)


def stata(style):
    """A .dta file in Stata's layout, where _mi_miss is filled in for the original data alone."""
    long = stack("_mi_m", "_mi_id", original=True)
    incomplete = long["_mi_id"].isin(np.flatnonzero(ORIGINAL["b"].isna()) + 1)
    long["_mi_miss"] = (1.0 * incomplete).where(long["_mi_m"] == 0)
    file = io.BytesIO()
    long[(style == "flong") | incomplete | (long["_mi_m"] == 0)].to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def through_r(frame):
    return frame.rename(columns=lambda name: "X" * name.startswith("_") + name)


def spss(label, dtype="category"):
    """Only imputation 0 has a value label."""
    long = stack("Imputation_", original=True)
    marker = (1.0 * long["Imputation_"]).astype(object).replace(0, label)
    return long.assign(Imputation_=marker.astype(dtype))


EXPORTS = {
    "mice": lambda: stack(".imp", ".id"),
    "mice with the original": lambda: stack(".imp", ".id", original=True),
    "mice, shuffled": lambda: stack(".imp", ".id").sample(frac=1, random_state=0),
    "Stata flong": lambda: stata("flong"),
    "Stata mlong": lambda: stata("mlong"),
    "Stata, unset": lambda: stata("mlong").rename(columns=lambda name: name.lstrip("_")),
    "Stata through R": lambda: through_r(stata("mlong")),
    "SAS through R": lambda: through_r(stack("_Imputation_")),
    "SPSS": lambda: stack("Imputation_", original=True),
    "SPSS with labels": lambda: spss("Original data"),
    "SPSS in French": lambda: spss("Données d'origine"),
    "SPSS in Spanish, as text": lambda: spss("Datos originales", str),
    "SPSS, with its gaps as codes": lambda: stack("Imputation_", original=True).fillna(99),
    "SAS": lambda: stack("_Imputation_"),
    "Amelia": lambda: stack("imp"),
    "numbered from zero": lambda: pd.concat(FRAMES, keys=range(5), names=["imputation", None]),
}


@pytest.mark.slow
@pytest.mark.parametrize("export", EXPORTS)
def test_a_stack_is_pooled_as_its_frames(export):
    data = EXPORTS[export]()
    expected = fit("y ~ .", FRAMES, var_weights="v")
    for weights in ("v", data["v"].to_numpy()):
        res = fit("y ~ . - v", data, var_weights=weights)
        assert_same(res, expected)
        assert res.diagnostics["missing"] == "impute (yours, m=5)"


def test_subsets_of_a_stack():
    data = stack(".imp", original=True)
    assert_same(
        fit(MODEL, data, subset=data["a"] > 0), fit(MODEL, FRAMES, subset=ORIGINAL["a"] > 0)
    )
    assert_same(fit(MODEL, data, subset=data[".imp"] == 0), fit(MODEL, ORIGINAL))
    assert_same(fit(MODEL, data, subset=data[".imp"] > 2), fit(MODEL, FRAMES[2:]))


def test_an_ordinary_variable_named_like_a_marker():
    data = simulate().assign(imp=np.arange(150) % 2)
    assert fit("y ~ a + imp", data).nobs == 150


def test_unused_columns_do_not_decide_how_a_stack_is_split():
    expected = fit(MODEL, FRAMES)
    residuals = np.random.default_rng(0).normal(size=750)
    assert_same(fit(MODEL, stack("imp").assign(residual=residuals)), expected)
    from_zero = pd.concat(FRAMES, keys=range(5), names=[".imp", None]).reset_index(level=0)
    assert_same(fit(MODEL, from_zero.assign(note=np.r_[np.nan, residuals[1:]])), expected)


def test_a_doubtful_marker_beside_variables_with_few_values_is_refused():
    data = stack("imp").assign(y=lambda d: 1 * (d["y"] > 0), b=lambda d: 1 * (d["b"] > 0))
    with pytest.raises(MamissError, match="'imp' may number imputations.*rename it to '.imp'"):
        fit("y ~ b", data)
    assert fit("y ~ b", data.rename(columns={"imp": ".imp"})).nobs == 150
    unrelated = data.sample(frac=1, random_state=0).assign(imp=np.arange(750) % 2)
    assert fit("y ~ b", unrelated).nobs == 750


def test_an_unmarked_stack_is_pointed_out_and_a_panel_is_not():
    data = pd.concat(FRAMES)
    with pytest.warns(MamissWarning, match="5 imputations of 150 rows") as caught:
        fit(MODEL, data)
    remedy = str(caught[0].message).split("list: ")[1].rstrip(".")
    assert_same(fit(MODEL, eval(remedy, {"data": data})), fit(MODEL, FRAMES))
    assert fit(MODEL, data.assign(y=np.random.default_rng(0).normal(size=750))).nobs == 750


def test_frames_that_do_not_match_are_refused():
    shuffled = [FRAMES[0], FRAMES[1].sort_values("y", ignore_index=True)]
    with pytest.raises(MamissError, match="frame 2 has its rows in another order.*Sort"):
        fit(MODEL, shuffled)
    with pytest.raises(MamissError, match="subset picks different rows"):
        fit(MODEL, [f.assign(keep=f["b"] > 0) for f in FRAMES], subset="keep")
    with pytest.raises(MamissError, match="do not hold the same rows"):
        fit(MODEL, stack(".imp")[:-1])


def test_the_original_data_are_no_imputation_where_the_model_has_no_gaps():
    with pytest.warns(MamissWarning, match="All imputations are the same"):
        res = fit("y ~ a", stata("flong").drop(columns="b"))
    assert res.diagnostics["missing"].endswith("m=5)")


@pytest.mark.parametrize("name", ["y", "a"])
def test_plausible_values_differ_in_every_row(name):
    noise = np.random.default_rng(0).normal(size=(3, 150))
    frames = [FRAMES[0].assign(**{name: FRAMES[0][name] + 0.3 * own}) for own in noise]
    each = [fit([MODEL], frame).params for frame in frames]
    np.testing.assert_allclose(fit([MODEL], frames).params, np.mean(each, axis=0))
    assert fit(MODEL, frames).importance["a"] > 0.5


def test_mlong_without_its_complete_rows():
    data = stata("mlong")
    for subset in (data["_mi_m"] > 0, data["_mi_m"] == 1):
        with pytest.raises(MamissError, match="mlong.*Remove the condition on '_mi_m'"):
            fit(MODEL, data, subset=subset)
    with pytest.warns(MamissWarning, match="complete rows are lost"):
        fit(MODEL, data[data["_mi_m"] > 0])
    flong = stata("flong")
    assert_same(fit(MODEL, flong, subset=flong["_mi_m"] > 0), fit(MODEL, FRAMES))
    assert fit(MODEL, flong[(flong["_mi_m"] > 0) & (flong["a"] > 0)]).nobs < 100


@pytest.mark.parametrize("numbers", [[np.nan], [0.0, np.nan]])
def test_a_marker_that_numbers_no_imputation_is_an_unused_column(numbers):
    data = FRAMES[0].assign(_mi_m=np.resize(numbers, 150))
    assert_same(fit(MODEL, data), fit(MODEL, FRAMES[0]))


def from_mice(name):
    return pd.read_csv(Path(__file__).parent / "mice" / f"{name}.csv")


def test_what_mice_exports_is_pooled_as_mice_pools_it():
    expected, formula = from_mice("pooled"), ["y ~ g + a + b"]
    with pytest.warns(MamissWarning, match="3 imputations of 40 rows") as caught:
        fit(formula, from_mice("stacked"))
    remedy = str(caught[0].message).split("list: ")[1].rstrip(".")
    for data in (from_mice("long"), eval(remedy, {"data": from_mice("stacked")})):
        res = buckland(formula, data)
        np.testing.assert_allclose(res.params, expected["estimate"], rtol=1e-10)
        np.testing.assert_allclose(res.bse, expected["std.error"], rtol=1e-10)


def test_an_unmarked_stack_in_which_only_a_category_was_imputed():
    data = from_mice("stacked").drop(columns="b")
    with pytest.warns(MamissWarning, match="3 imputations of 40 rows"):
        fit("y ~ a + g", data)
    waves = data.assign(wave=np.arange(120) // 40)
    assert fit("y ~ a + g + wave", waves).nobs == 120
    assert fit("y ~ a + g", data.assign(person=np.arange(120) % 40), groups="person").nobs == 120


@pytest.mark.parametrize(
    "data",
    [
        lambda: stata("mlong").drop(columns="_mi_id"),
        lambda: stata("mlong").dropna(subset="b"),
        lambda: FRAMES[0].assign(Imputation_=1 * (FRAMES[0]["a"] > 1)),
        lambda: FRAMES[0].assign(Imputation_=np.arange(150) % 2),
    ],
)
def test_original_rows_are_never_lost_to_other_cases(data):
    with pytest.raises(MamissError, match="do not hold the same rows.*whole file"):
        fit(MODEL, data())


def test_dropping_the_incomplete_original_rows_changes_nothing():
    assert_same(fit(MODEL, stack(".imp", ".id", original=True).dropna()), fit(MODEL, FRAMES))


def test_stacks_that_have_lost_their_marker():
    with pytest.warns(MamissWarning, match="'.id' labels the rows"):
        fit(MODEL, stack(".imp", ".id").sort_values(".id").drop(columns=".imp"))
    data = stack(".imp", original=True).drop(columns=".imp")
    with pytest.warns(MamissWarning, match="5 imputations of 150 rows") as caught:
        fit(MODEL, data)
    remedy = str(caught[0].message).split("list: ")[1].rstrip(".")
    assert_same(fit(MODEL, eval(remedy, {"data": data})), fit(MODEL, FRAMES))


@pytest.mark.parametrize(("share_imputed", "is_shuffled"), [(0.9, False), (0.3, True)])
def test_a_doubtful_marker_is_not_ignored_if_most_columns_repeat(share_imputed, is_shuffled):
    data, rng = simulate(), np.random.default_rng(0)
    is_imputed = rng.random(len(data)) < share_imputed
    blocks = []
    for number in (1, 2, 3):
        block = data.assign(imp=number, b=data["b"].mask(is_imputed, rng.normal(size=len(data))))
        blocks.append(block.sample(frac=1, random_state=number) if is_shuffled else block)
    with pytest.raises(MamissError, match="'imp' may number imputations"):
        fit("y ~ a + b", pd.concat(blocks, ignore_index=True))
