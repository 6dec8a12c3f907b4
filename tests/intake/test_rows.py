"""Subsets, and options with one value a row."""

import numpy as np
import pytest
from support import MODEL, assert_same, fit, simulate

from mamiss import MamissError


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
