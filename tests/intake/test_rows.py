"""Subsets, and options with one value a row."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import MODEL, assert_same, buckland, fit, simulate

from mamiss import IPW, MamissError


@pytest.mark.parametrize("gaps", [[], ["y"], ["b"]])
def test_wholly_empty_rows_change_nothing_and_are_counted(gaps):
    data = simulate(gaps=gaps)
    res = fit(MODEL, data.reindex(range(-2, 153)))
    assert_same(res, fit(MODEL, data))
    assert res.diagnostics["rows_left_out"]["empty"] == 5
    assert len(res.fittedvalues) == 155


def test_subsets_and_per_row_options_in_each_form():
    data = simulate().set_axis(np.arange(150)[::-1]).assign(keep=lambda d: d["t"] > 1)
    expected = fit(MODEL, data[data["keep"]], var_weights="v")
    for subset in (
        "keep",
        data["keep"],
        data["keep"].tolist(),
        data["keep"].sort_index(),
        data.index[data["keep"]],
    ):
        for weights in ("v", data["v"].sort_index(), data["v"].to_numpy(), data["v"][data["keep"]]):
            assert_same(fit(MODEL, data, subset=subset, var_weights=weights), expected)
    with pytest.raises(MamissError, match="index of var_weights does not match"):
        fit(MODEL, data, var_weights=data["v"].set_axis(range(1, 151)))


def test_a_multi_level_index():
    data = simulate().assign(firm=np.arange(150) % 10, year=np.arange(150) // 10)
    indexed = data.set_index(["firm", "year"])
    assert_same(fit(MODEL, indexed, subset=indexed.index[:100]), fit(MODEL, data[:100]))

    def clustered(frame, groups):
        return fit(
            MODEL, frame, fit_options={"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        )

    assert_same(clustered(indexed, "firm"), clustered(data, "firm"))
    for frame, groups in ((indexed, data["firm"]), (data, indexed["v"])):
        with pytest.raises(MamissError, match="does not match that of the data"):
            clustered(frame, groups)


def with_unknown_subset():
    """The first 100 rows are in the subset, the next 30 are not, and of 20 it is unknown."""
    return simulate().assign(keep=[True] * 100 + [False] * 30 + [None] * 20)


@pytest.mark.parametrize("missing", ["drop", "available", "zero"])
def test_rows_whose_subset_is_unknown_are_counted_apart(missing):
    data = with_unknown_subset()
    expected = smf.ols(MODEL, data[:100]).fit()
    nullable = data["keep"].astype("boolean")
    for subset in ("keep", nullable, nullable[::-1], pl.Series(data["keep"].tolist())):
        res = buckland([MODEL], data, subset=subset, missing=missing)
        assert_same(res, expected)
        assert res.diagnostics["rows_left_out"] == {"outside subset": 30, "subset unknown": 20}
    assert "20 subset unknown" in res.summary().extra_txt


@pytest.mark.parametrize(
    "options",
    [
        *({"missing": missing} for missing in ("auto", "balance", "impute", "ipw", "raise")),
        {"candidates": "flexible"},
    ],
    ids=str,
)
def test_an_unknown_subset_is_refused_where_gaps_are_made_up_for(options):
    data = with_unknown_subset()
    with pytest.raises(MamissError, match=r"subset is unknown in 20 rows \(130, .*fillna\(False\)"):
        fit(MODEL, data, subset="keep", **options)
    decided = data["keep"].astype("boolean").fillna(False)
    assert fit("y ~ a", data, subset=decided, **options).nobs == 100


def test_an_unknown_subset_of_completed_frames_or_of_margins_is_refused():
    data = with_unknown_subset()
    with pytest.raises(MamissError, match="subset is unknown in 20 rows"):
        fit(MODEL, [data, data.assign(a=data["a"].mask(data.index < 9, 0))], subset="keep")
    with pytest.raises(MamissError, match="subset is unknown in 20 rows"):
        fit(MODEL, data).get_margeff(subset=data["keep"])


@pytest.mark.parametrize(
    ("condition", "inside", "unknown"),
    [
        ("age >= 18", 100, 20),
        ("not age < 18", 100, 20),
        ("age >= 18 and age.notna()", 100, 0),
        ("age >= 18 & `the sex` == 'f&m'", 50, 10),
        ("(age >= 18) | (`the sex` == 'f&m')", 125, 10),
        ("keep and 0 < t < 9", 100, 20),
        ("side != 'out'", 100, 20),
    ],
)
def test_a_condition_is_unknown_where_a_gap_could_decide_it(condition, inside, unknown):
    data = with_unknown_subset().assign(**{"the sex": ["f&m", "other"] * 75})
    data["age"] = data["keep"].map({True: 30, False: 10})
    data["side"] = data["keep"].map({True: "in", False: "out"})
    res = fit(MODEL, data.set_axis([0] * 150), subset=condition, missing="drop")
    assert res.nobs == inside
    assert res.diagnostics["rows_left_out"].get("subset unknown", 0) == unknown
    if inside == 100:
        assert_same(res, fit(MODEL, data[:100], missing="drop"))


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("b > 0", "subset is unknown in"),
        ("aeg > 0", "name 'aeg' is not defined"),
        ("a + 1", "not true or false"),
        ("a = 1", "neither a column of the data nor a condition"),
    ],
)
def test_conditions_that_are_refused(condition, message):
    with pytest.raises(MamissError, match=message):
        fit("y ~ a", simulate(gaps="b"), subset=condition)


def test_a_blank_line_does_not_make_the_subset_unknown():
    data = simulate().assign(keep=lambda d: d["t"] > 1)
    assert_same(
        fit(MODEL, data.reindex(range(153)), subset="keep"), fit(MODEL, data, subset="keep")
    )


@pytest.mark.parametrize("missing", [IPW("t"), IPW(probabilities="p")], ids=str)
def test_an_unused_column_does_not_keep_an_empty_row(missing):
    data = simulate(gaps="y").assign(p=0.7).reindex(range(155))
    data.loc[150, ["t", "p"]] = 1.0, 0.7  # this row did not answer at all, but was asked
    res = fit(MODEL, data.assign(line=range(155)), missing=missing)
    assert_same(res, fit(MODEL, data[:151], missing=missing))
    assert res.diagnostics["rows_left_out"]["empty"] == 4


def test_an_array_beside_shuffled_labels_is_refused_and_a_series_is_matched():
    data = simulate()
    labels = data.sample(100, random_state=0).index
    offset = data.loc[labels, "b"]
    with pytest.raises(MamissError, match="offset .* could follow either"):
        fit("y ~ a", data, subset=labels, offset=offset.to_numpy())
    expected = fit("y ~ a", data, subset=labels, offset="b")
    assert_same(fit("y ~ a", data, subset=labels, offset=offset), expected)
    in_order = offset.sort_index()
    assert_same(fit("y ~ a", data, subset=in_order.index, offset=in_order.to_numpy()), expected)


@pytest.mark.parametrize(
    ("condition", "index"),
    [("b > 0", "b"), ("a.fillna(0) > b", None), ("a.notna() == (b > 0)", None)],
)
def test_a_gap_makes_a_condition_unknown_wherever_it_is_read(condition, index):
    data = simulate()
    data.loc[:19, "b"] = np.nan
    if index is not None:
        data = data.set_index(index)
    with pytest.raises(MamissError, match="subset is unknown in 20 rows"):
        fit("y ~ a", data, subset=condition)


@pytest.mark.parametrize("condition", ["k != '1'", "k in [0, '1']"])
def test_a_condition_that_compares_numbers_with_text_is_refused(condition):
    data = simulate()
    with pytest.raises(MamissError, match="compares numbers with text"):
        fit("y ~ a", data.assign(k=data.index % 3), subset=condition)
