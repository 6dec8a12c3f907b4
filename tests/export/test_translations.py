"""The file's operations agree with a formula's own code on values that the fit has not seen."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import exported, fit

from mamiss import MamissError
from mamiss.formula.code.expression import Expression, rows_that_differ
from mamiss.formula.code.names import Names
from mamiss.formula.portable import translation
from mamiss.formula.portable.vocabulary import DATE_PARTS, OPERATIONS, UFUNCS, evaluate, nodes

N_ROWS = 120
SCOPE = {"pd": pd, "special": special, "doses": defaultdict(lambda: 7, {0: 2, 1: 5})}


def varied_rows(seed):
    """Numbers of every sign and size with ties and gaps, and text, booleans and times."""
    rng = np.random.default_rng(seed)

    def numbers():
        spread = rng.normal(size=N_ROWS) * 10.0 ** rng.integers(-2, 3, N_ROWS)
        return np.where(rng.random(N_ROWS) < 0.4, rng.integers(-6, 7, N_ROWS) / 2, spread)

    seconds = pd.Series(pd.to_timedelta(rng.integers(-(10**8), 10**8, N_ROWS), "s"))
    rows = pd.DataFrame({"x": numbers(), "z": numbers(), "y": rng.normal(size=N_ROWS)})
    return rows.assign(
        gappy=rows["z"].mask(rng.random(N_ROWS) < 0.3),
        k=rng.integers(-4, 400, N_ROWS),
        j=rng.integers(-2, 3, N_ROWS),
        on=rng.random(N_ROWS) < 0.5,
        g=rng.choice(["p", "Pq", " q ", "qp"], N_ROWS).astype(object),
        span=seconds,
        t=pd.Timestamp("2020-01-01", tz="Europe/Paris") + seconds,
        month=(pd.Timestamp("2020-01-01") + seconds).dt.to_period("M"),
        band=pd.cut(rows["y"], [-np.inf, 0, 1, np.inf]),
    )


def call_of(name):
    module = "special" if hasattr(special, name) and not hasattr(np, name) else "np"
    return f"{module}.{name}({'x, z' if UFUNCS[name].nin == 2 else 'x'})"


ORIGINALS = [
    *map(call_of, UFUNCS),
    *(f"t.{attribute}" for attribute in DATE_PARTS.values() if attribute != "dt.days"),
    *(f"x {operator} z" for operator in ("+", "-", "*", "/", "//", "%", "**")),
    *(f"x {operator} j" for operator in ("<", "<=", ">", ">=", "==", "!=")),
    *(f"gappy.rolling(3).{name}()" for name in translation.ROLLING_STATISTICS),
    "k // j", "k % j", "-x", "abs(x)", "round(x)", "x.round(1)", "np.round(k, -1)", "x.pow(2)",
    "np.reciprocal(x)", "x.astype(int)", "k.astype('int8')", "abs(k).astype(dtype='uint8')",
    "x.astype(bool)", "k.astype(np.dtype(float))", "on & (x > 0)", "on | (x > 0)", "I(~on)",
    "np.logical_and(k, j)", "np.logical_or(x, j)", "np.logical_not(j)", "gappy.isna()",
    "gappy.notna()", "np.isnan(gappy)", "gappy.fillna(x)", "np.nan_to_num(gappy, 5)",
    "np.nan_to_num(gappy, nan=5)", "gappy.replace(np.nan, 5)", "j.replace([1, 2], [2, 0])",
    "gappy.isin([0.5, np.nan])", "np.isin(j, [1, 2])", "g.isin(['p'])", "x.eq(0.5)",
    "g.map({'p': 1.0, 'qp': 2.5})", "np.where(on, x, np.inf)", "x.where(on)", "x.mask(on, z)",
    "np.select(condlist=[x < 0, on], choicelist=[z, 1], default=2)", "x.clip(-1, 2)",
    "np.clip(x, None, z)", "x.between(-1, 1.5)", "pd.cut(x, [-1, 0, 2], labels=False)",
    "pd.cut(x, [-1, 0, 2], False, False)",
    "pd.cut(x, [-1, 0, 2], labels=False, include_lowest=True)",
    "g.str.lower()", "g.str.upper()", "g.str.strip()", "g.str.startswith('p')",
    "g.str.endswith(('p', 'q'))", "span.dt.days", "span.dt.total_seconds()",
    "span / pd.Timedelta(milliseconds=1500)", "t > pd.Timestamp('2020-06-01', tz='UTC')",
    "month > pd.Period('2020-06')", "band == pd.Interval(0.0, 1.0)", "x * 2**60", "cbind(x, z)",
    "np.column_stack([x, on])", "center(x)", "standardize(x, ddof=1)", "poly(x, 3)",
    "poly(x, 2, raw=True)", "bs(x, df=5)", "cr(x, df=4)", "cc(x, df=4)", "gappy.shift(2)",
    "x.diff(-1)", "gappy.pct_change(fill_method=None)", "gappy.groupby(g).shift()",
    "x.groupby([j, on]).diff()",
]  # fmt: skip


@pytest.fixture(scope="module")
def learnt():
    """The expression of each original, with its transforms learnt from the rows of a fit."""
    rows, expressions = varied_rows(0), {}
    for code in ORIGINALS:
        names = Names(code, rows.columns, SCOPE, N_ROWS)
        expression = expressions[code] = Expression(names.tree, names)
        with np.errstate(all="ignore"):
            expression.learn([rows[name] for name in expression.variables])
    return expressions


@pytest.mark.parametrize("seed", [1, 2])
def test_every_operation_agrees_with_its_original(seed, learnt):
    rows, operations, differing = varied_rows(seed), set(), []
    for code, expression in learnt.items():
        tree = translation.translate(expression)
        operations |= {node[0] for node in nodes(tree)}
        with np.errstate(all="ignore"):
            expected = expression([rows[name] for name in expression.variables])
            found = evaluate(tree, rows.__getitem__)
        # SciPy computes the splines by other steps than patsy does. All else has the same steps.
        tolerance = 1e-10 if code[:3] in ("bs(", "cr(", "cc(") else 0.0
        if rows_that_differ(expected, found, tolerance).any():
            differing.append(code)
    assert differing == []
    assert operations >= OPERATIONS.keys()


def narrow_rows():
    """Rows that hide a wrong translation: no gaps, and only zeros and ones as integers."""
    rows = varied_rows(0)
    return rows.assign(k=rows["k"] % 2, j=rows["j"] % 2, gappy=rows["z"], x=rows["x"].abs() % 9)


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
@pytest.mark.parametrize(
    "term",
    [
        "gappy.replace(np.nan, 5)",
        "np.nan_to_num(gappy, 5)",
        "k.astype('int8')",
        "I(x.notna() & (gappy > 1))",
        "I(x.isna() | (gappy > 1))",
        "I(on.astype(int) & (x > 1).astype(int))",
        "C((k % 2).astype(str))",
        "gappy.rolling(3).std()",
        "I(gappy + 0.25).pct_change()",
    ],
)
def test_a_faithful_translation_is_exported_and_holds_on_new_values(term, tmp_path):
    res, new = fit([f"y ~ {term}"], narrow_rows(), missing="drop"), varied_rows(1)
    assert_allclose(exported(res, tmp_path).predict(new), res.predict(new))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("I(k & j)", r"other values than the fit would, as where k = -?\d+ and j = -?\d+\."),
        ("I(k | j).shift()", "other values than the fit would"),
        ("I(k.astype('int8') * 100)", "other values than the fit would"),
        ("x.groupby(k, dropna=False).shift()", "other values than the fit would"),
        ("k.map(doses)", "the default value of a defaultdict"),
    ],
)
def test_what_agrees_only_on_the_fitted_rows_is_refused(term, cause, tmp_path):
    res = fit([f"y ~ {term}"], narrow_rows(), missing="drop", eval_env=SCOPE)
    with pytest.raises(MamissError, match=f"{cause}.*as a column"):
        res.export(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("term", "method", "wrong_rule"),
    [
        ("x.abs()", "abs", lambda x: x),
        ("k.round()", "round", lambda x: x),
        ("x.clip(0, 20)", "clip", lambda x, lower, upper: ["maximum", x, lower]),
        ("gappy.fillna(5)", "fillna", lambda x, value: translation._fill(x, 0)),
        ("I(x + x.eq(77.7))", "eq", lambda x, value: ["less", ["minimum", x, value], -1e9]),
        (
            "g.isin(['p', 'new'])",
            "isin",
            lambda x, keys: ["equal", ["map", x, keys, keys, ""], "p"],
        ),
    ],
    ids=["negative", "fraction", "beyond", "gap", "threshold", "label"],
)
def test_each_sort_of_generated_value_finds_its_error(
    term, method, wrong_rule, tmp_path, monkeypatch
):
    res = fit([f"y ~ {term}"], narrow_rows())
    res.export(tmp_path / "model.json")
    monkeypatch.setitem(translation._METHOD_RULES, method, wrong_rule)
    with pytest.raises(MamissError, match="other values than the fit would"):
        res.export(tmp_path / "model.json")
