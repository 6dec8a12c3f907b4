"""How the three checks of robustness print, plot, travel and show their progress."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from support import fit, simulate

from mamiss import Impute, MamissError

CALLS = {
    "sensitivity": lambda res, **options: res.sensitivity("a", **options),
    "tipping": lambda res, **options: res.tipping_point("a", "y", "a > 0", **options),
    "specifications": lambda res, **options: res.specifications("a", **options),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture(scope="module")
def res():
    data = simulate(200, family="binomial", gaps="y")
    options = {"family": "binomial", "missing": Impute(m=3), "fit_options": {"rng": 0}}
    return fit("y ~ a + b + c", data, always="a", **options)


@each_call
def test_it_goes_to_every_format_with_labels_as_text(call, res):
    check = call(res)
    assert {"coef", "lower", "upper", "pvalue"} <= set(check.table)
    assert max(map(len, repr(check).splitlines())) <= 78
    assert check._repr_html_() == check.summary().as_html()

    summary = check.summary(eform=True, labels={"a": "<dose> & 5%"}, digits=2)
    words = " ".join(summary.as_text().split())
    assert "odds ratio" in words and re.search(r"(above|below|includes) 1\b", words)
    assert f"{np.exp(check.table['coef'].iloc[-1]):.2f}" in summary.as_csv()
    assert "&lt;dose&gt;" in summary.as_html() and "<dose>" not in summary.as_html()
    assert r"\& 5\%" in summary.as_latex()
    assert pickle.loads(pickle.dumps(check)).table.equals(check.table)


@each_call
@pytest.mark.parametrize("width", [None, 3.5])
def test_its_plot_shows_every_interval_and_keeps_its_text_inside(call, res, width):
    check = call(res)
    figure = check.plot(eform=True, labels={"a": "The $dose$ of a long-named drug"}, width=width)
    figure.canvas.draw()
    ax = figure.axes[0]
    low, high = ax.get_xlim() if call is CALLS["sensitivity"] else ax.get_ylim()
    assert low < np.exp(check.table["lower"].min()) and high > np.exp(check.table["upper"].max())
    box = figure.get_tightbbox()
    assert box.x0 > -0.01 and box.x1 < figure.get_figwidth() + 0.01
    plt.close(figure)


def test_the_specification_curve_rises_over_its_own_controls(res):
    check = res.specifications("a")
    curve, grid = check.plot().axes
    order = check.table["coef"].sort_values().index
    assert_allclose(curve.lines[1].get_ydata(), check.table["coef"][order])
    assert_allclose(curve.lines[2].get_ydata(), res.params["a"])
    names = [label.get_text() for label in grid.get_yticklabels()]
    assert_allclose(grid.images[0].get_array()[::10], check.controls.loc[order, names].T)
    plt.close("all")


def test_ratios_need_a_link_that_has_them():
    with pytest.raises(MamissError, match="need the logit or log link"):
        fit("y ~ a + b", simulate()).specifications("a").summary(eform=True)


@each_call
def test_long_work_shows_its_progress(call, res, impatient, capsys):
    call(res)
    assert capsys.readouterr().err


@each_call
@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_workers_do_not_change_the_result(call, res, backend):
    with parallel_config(backend):
        assert call(res, n_jobs=2).table.equals(call(res).table)
