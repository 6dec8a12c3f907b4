"""The plot of an event study."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import fit, panel

from mamiss import MamissError, MamissWarning

TERM = "C(event, Treatment(-1))"


@pytest.fixture(scope="module")
def data():
    data = panel(firms=60).assign(treated=lambda d: d["firm"] % 2)
    data["event"] = np.where(data["treated"], data["year"] - 3, -1)
    yield data.assign(y=data["y"] + np.maximum(data["event"] + 1, 0))
    plt.close("all")


def drawn(figure):
    """The estimates, the references, and the limits."""
    ax = figure.axes[0]
    plt.close(figure)
    return (
        ax.lines[0].get_xydata(),
        ax.lines[1].get_xydata(),
        np.array(ax.collections[0].get_segments())[..., 1],
    )


def test_time_runs_along_the_axis_and_the_reference_is_shown(data):
    res = fit(f"y ~ {TERM} + a | firm + year", data, always=TERM, groups="firm")
    points, reference, limits = drawn(res.plot_event_study())
    assert_allclose(points, np.column_stack([[-3, -2, 0, 1, 2], res.params[:5]]))
    assert_allclose(reference, [[-1, 0]])
    assert_allclose(limits, res.conf_int()[:5])
    points, reference, _ = drawn(res.plot_event_study("event", reference=-2, window=(-2, 0)))
    first, zero = res.params[[f"{TERM}[T.-2]", f"{TERM}[T.0]"]]
    assert_allclose([*points, *reference], [[-1, -first], [0, zero - first], [-2, 0]])


@pytest.mark.filterwarnings("ignore:Removed", "ignore:.*cannot be estimated")
def test_every_way_to_write_it_gives_one_picture(data):
    expected = drawn(fit([f"y ~ {TERM} | firm + year"], data).plot_event_study())
    data = data.assign(t=data["year"] - 3, flag=data["treated"] == 1)
    dummies = {f"d{k + 3}": k for k in (2, 1, 0, -2, -3)}
    data = data.assign(**{name: 1 * (data["event"] == k) for name, k in dummies.items()})
    for right, options in (
        ("treated * C(t, Treatment(-1))", {}),
        ("flag * C(t, Treatment(-1))", {}),
        ("treated:C(t)", {"reference": -1}),
        ("treated:C(t, Treatment(-1))", {}),
        ("C(event, Sum)", {"reference": -1}),
        (" + ".join(dummies), {"term": dummies, "reference": -1}),
    ):
        found = drawn(fit([f"y ~ {right} | firm + year"], data).plot_event_study(**options))
        for mine, theirs in zip(found, expected, strict=True):
            assert_allclose(mine, theirs, atol=1e-8)


def test_periods_need_an_order_and_a_term_that_is_not_shrunk(data):
    names = ["before", "at", "after"]
    data = data.assign(phase=pd.cut(data["year"], 3, labels=names))
    figure = fit(["y ~ phase"], data).plot_event_study()
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == names
    with pytest.raises(MamissError, match="alphabetical"):
        fit(["y ~ g"], data).plot_event_study()
    with pytest.raises(MamissError, match="Name one of 'phase', 'g'"):
        fit(["y ~ phase + g"], data).plot_event_study()
    with pytest.raises(MamissError, match="no period"):
        fit(["y ~ phase"], data).plot_event_study(reference="now")
    with pytest.warns(MamissWarning, match="Put the term in always="):
        fit("y ~ phase + a", data, "equal").plot_event_study()


def test_units_without_an_event_are_no_gap(data):
    data = data.assign(event=data["event"].where(data["treated"] == 1))
    with pytest.raises(MamissError, match=r"comparison group.*fillna\(-1\).*name a strategy"):
        fit([f"y ~ {TERM} | firm"], data)
    with pytest.warns(MamissWarning) as caught:
        res = fit([f"y ~ {TERM} | firm"], data, missing="drop")
    assert any("30 levels of 'firm' lack it in every row" in str(w.message) for w in caught)
    with pytest.warns(MamissWarning, match="The period is missing in"):
        res.plot_event_study()
