"""Resampling: what is repeated, what is counted, and where it runs."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import MODEL, fit, simulate

from mamiss import IPW, Impute, Jackknife, MamissError, MamissWarning, Screened, compare
from mamiss.parallel import draw_seed


@pytest.mark.parametrize(
    ("gaps", "options"),
    [
        ([], {"family": "poisson", "exposure": "t"}),
        (["b", "c"], {"missing": "available", "var_weights": "v"}),
        (["b", "c"], {"missing": "balance", "var_weights": "v"}),
        (["b"], {"missing": "zero", "candidates": "patterns"}),
        (["y"], {"missing": IPW("a + v")}),
        (["y"], {"missing": IPW(probabilities="p"), "candidates": Screened(size=1, nested=True)}),
        (["b"], {"missing": Impute("glm", m=1), "candidates": "stepwise"}),
    ],
)
def test_a_replication_is_a_whole_new_fit_on_the_resample(gaps, options):
    data = simulate(family=options.get("family", "gaussian"), gaps=gaps).assign(
        p=lambda d: d["v"] / 2
    )
    boot = fit(MODEL, data, **options).bootstrap(3, rng=7)
    for number in range(3):
        rows = np.random.default_rng((draw_seed(7), number, 3)).integers(150, size=150)
        again = fit(MODEL, data.iloc[rows], **options)
        assert_allclose(boot.draws.loc[number], again.params, atol=1e-8)
        assert_allclose(boot.weights.loc[number, again.weights.index], again.weights, atol=1e-7)
    assert_allclose(boot.weights.sum(axis=1), 1)


@pytest.mark.slow
def test_errors_match_the_sandwich_for_rows_and_for_groups():
    rng, firm = np.random.default_rng(0), np.arange(600) // 6
    data = simulate(600).assign(firm=firm, a=rng.normal(size=100)[firm])
    data["y"] += rng.normal(size=100)[firm]
    res, ols = fit(["y ~ a + b"], data), smf.ols("y ~ a + b", data)
    rows, groups = res.bootstrap(500, rng=1), res.bootstrap(500, groups="firm", rng=1)
    assert_allclose(rows.bse, ols.fit(cov_type="HC0").bse, rtol=0.12)
    assert_allclose(
        groups.bse, ols.fit(cov_type="cluster", cov_kwds={"groups": firm}).bse, rtol=0.12
    )
    assert_allclose(rows.conf_int(0.1), np.quantile(rows.draws, [0.05, 0.95], axis=0).T)
    assert rows.params.equals(res.params)
    assert "100 groups" in groups.summary().as_text()


def test_a_clustered_fit_warns_if_rows_are_resampled():
    res = fit(MODEL, simulate(), fit_options={"cov_type": "cluster", "cov_kwds": {"groups": "g"}})
    with pytest.warns(MamissWarning, match="groups="):
        res.bootstrap(3)


def test_the_box_gets_its_errors_from_the_bootstrap():
    assert (fit(MODEL, simulate(), Jackknife("box")).bootstrap(30, rng=0).bse > 0).all()


@pytest.mark.filterwarnings("ignore:A few extreme draws")  # as there are, from six rows
def test_failures_are_counted_and_reported():
    data = simulate(40)
    data.loc[6:, "b"] = np.nan
    res = fit("y ~ a + b", data, missing="drop")
    with pytest.warns(MamissWarning, match=r"\d+ of 60 replications failed"):
        boot = res.bootstrap(60, rng=0)
    assert boot.failures.sum() + len(boot.draws) == 60
    assert "replications failed" in boot.summary().as_text()
    with pytest.raises(MamissError, match="reps"):
        res.bootstrap(1)


def test_a_level_that_a_resample_lacks_gives_no_draw():
    data = simulate()
    data.loc[:1, "g"] = "rare"
    with pytest.warns(MamissWarning, match=r"no row with 'g\[T.rare\]'"):
        draws = fit(["y ~ g"], data, "aic").bootstrap(60, rng=0).draws
    assert draws["g[T.rare]"].isna().any() and not (draws == 0).any().any()
    data.loc[:1, "g"] = "a rare reference"
    with pytest.warns(MamissWarning, match="reference level is absent"):
        fit(["y ~ g"], data, "aic").bootstrap(60, rng=0)


@pytest.mark.slow
def test_the_draws_are_the_same_for_every_n_jobs(capsys):
    res = fit(MODEL, simulate(gaps=["b"]), missing=Impute(m=2), fit_options={"rng": 0})
    serial = res.bootstrap(8, rng=3, progress=False)
    assert capsys.readouterr().err == ""
    assert res.bootstrap(8, rng=3, n_jobs=2, progress=True).draws.equals(serial.draws)
    assert "Bootstrap" in capsys.readouterr().err
    assert not res.bootstrap(8, rng=4).draws.equals(serial.draws)


@pytest.mark.slow
def test_a_dask_cluster_does_the_work_and_gives_the_same_draws(tmp_path):
    from dask.distributed import Client, LocalCluster

    def noisy_mean(frame, rng):
        (tmp_path / str(os.getpid())).touch()
        return frame.fillna(frame.mean() + rng.normal())

    def run():
        formula, missing = "y ~ a + center(b)", Impute(noisy_mean, m=3)
        res = fit(formula, simulate(gaps=["b"]), missing=missing, fit_options={"rng": 0})
        balanced = fit(MODEL, simulate(600, gaps="abc"), always="a", missing="balance")
        return (
            res.params,
            res.bootstrap(8, rng=1).draws,
            balanced.bse,
            balanced.sensitivity("a").table,
            balanced.tipping_point("a", "b").table,
            balanced.specifications("a").table,
        )

    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote, workers = run(), set(client.run(os.getpid).values())
    assert {int(path.name) for path in tmp_path.iterdir()} <= workers
    assert all(here.equals(there) for here, there in zip(run(), remote, strict=True))


INTERRUPTED = """
import sys
from support import MODEL, fit, simulate
sys.stderr.isatty = lambda: True  # so that the bar shows when work is under way
res = fit(MODEL, simulate())
try:
    res.bootstrap(20000, n_jobs=int(sys.argv[1]), progress=True)
except KeyboardInterrupt:
    print("stopped", len(res.bootstrap(3).draws))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", ["1", "2"])
def test_ctrl_c_stops_the_work_and_leaves_the_results_usable(n_jobs):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, n_jobs],
        cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        shown = b""
        while b"00/20000" not in shown:  # the first batch is done
            shown += process.stderr.read(1) or pytest.fail(shown.decode())
        process.send_signal(signal.SIGINT)
        try:
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()  # or leaving the block would wait for ever on one that hangs
    assert output.strip() == b"stopped 3"
    assert b"Traceback" not in errors and b"Warning" not in errors


@pytest.mark.parametrize("by_group", [False, True])
def test_a_level_seen_once_gets_no_figure(by_group):
    data = simulate().assign(firm=np.arange(150) // 5)
    data.loc[: 4 * by_group, "g"] = "z"
    res = fit(["y ~ a + g"], data, fit_options={"cov_type": "nonrobust"})
    with pytest.warns(MamissWarning, match=r"'g\[T.z\]' has no standard error.*single (row|group)"):
        boot = res.bootstrap(30, rng=0, groups="firm" if by_group else None)
    assert list(boot.bse.index[boot.bse.isna()]) == ["g[T.z]"]
    assert boot.conf_int().loc["g[T.z]"].isna().all()


def test_resamples_that_separate_are_counted():
    data = simulate(family="binomial").assign(rare=lambda d: 1 * (d.index < 8))
    data.loc[:7, "y"] = [1, 0, 0, 0, 0, 0, 0, 0]
    with pytest.warns(MamissWarning, match=r"of 40 resamples, partial separation leaves .*'rare'"):
        boot = fit(["y ~ a + rare"], data, family="binomial").bootstrap(40, rng=0)
    assert (boot.draws["rare"] < -10).any()


@pytest.mark.slow
def test_a_few_wild_draws_are_pointed_out():
    # Only five rows tell a from b, and one resample in 150 has none of them.
    data = simulate().assign(b=lambda d: d["a"] + d["b"] * np.where(d.index < 5, 1, 1e-3))
    res = fit(["y ~ a + b"], data, [1])
    with pytest.warns(MamissWarning) as found:
        boot = res.bootstrap(999, rng=0)
    width = boot.conf_int().diff(axis=1)[1]
    assert boot.bse["a"] > width["a"]
    assert any(re.search("extreme draws.*'a'", str(own.message)) for own in found)
    assert "extreme draws" in compare([boot]).extra_txt
    assert "extreme draws" not in fit(MODEL, simulate()).bootstrap(300, rng=0).summary().extra_txt


def test_a_resample_without_the_reference_level_fails_whatever_the_weights():
    data = simulate(60).assign(g=["a"] * 2 + ["b", "c"] * 29)
    n_kept = []
    for always in ("g", None):
        with pytest.warns(MamissWarning, match="collinear in the resample"):
            n_kept.append(len(fit("y ~ a + g", data, always=always).bootstrap(60, rng=0).draws))
    assert n_kept[0] == n_kept[1] < 60


@pytest.mark.filterwarnings("ignore::mamiss.MamissWarning")
def test_a_level_that_a_resample_lacks_does_not_count_as_excluded():
    data = simulate(60).assign(g=["b", "c"] * 29 + ["z"] * 2)
    boot = fit("y ~ a + g", data, always="g").bootstrap(40, rng=0)
    assert boot.draws["g[T.z]"].isna().any()
    assert boot.summary_frame().loc["g[T.z]", "nonzero"] == 1
