"""Every example in the README and the manual runs, and so does every study."""

import importlib
import re
import runpy
import shutil
from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from mamiss import MamissWarning

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in sorted(DOCS.glob("*.md")) if blocks(p, "python")], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs_from_top_to_bottom(page):
    names = {"__name__": "__main__"}
    # That page says that its example warns.
    weak = page.name == "instruments.md"
    with pytest.warns(MamissWarning, match="instruments are weak") if weak else nullcontext():
        for code in blocks(page, "python"):
            exec(compile(code, page.name, "exec"), names)
    assert "ModelAverage" in names


def test_the_readme_shows_the_real_output_of_its_example(capsys):
    (code,), (shown,) = (blocks(ROOT / "README.md", kind) for kind in ("python", "text"))
    exec(code, {})
    rounding_error = re.compile(r"(?<=Optimality gap:).*")
    assert rounding_error.sub("", capsys.readouterr().out) == rounding_error.sub("", shown)


def test_the_quickstart_prints_the_average_beside_ols(capsys):
    runpy.run_path(str(DOCS / "examples" / "quickstart.py"))
    assert re.search(r"Rows used +3,010 +1,604", capsys.readouterr().out)


@pytest.mark.slow
def test_the_reporting_example_ends_in_a_table_and_a_figure():
    exec(blocks(DOCS / "reporting.md", "python")[0], {})
    assert r"\toprule" in Path("south.tex").read_text("utf-8")
    assert Path("effect.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        *("populations", "calibrated", "intervals", "imputation", "compatible"),
        *("schomaker", "zhang", "wei", "folds rare"),
        *("defaults random_analyses many focus", "prediction flexible handover", "scores"),
        "unknowns",
        "xie yuan",  # these share one compilation of skglm, which is most of their time
    ],
)
def test_a_study_fills_its_places_in_the_manual(names, tmp_path):
    run = importlib.import_module("run")
    before = "".join(Path(shutil.copy(DOCS / p, tmp_path)).read_text("utf-8") for p in run.PAGES)
    (tmp_path / "figures").mkdir()
    lab = run.Lab(quick=True, n_jobs=1)
    for name in names.split():
        importlib.import_module(name).run(lab)
        assert name in lab.tables
    run.publish(lab, tmp_path)
    after = "".join((tmp_path / page).read_text("utf-8") for page in run.PAGES)
    assert all(run.markdown(table) in after for table in lab.tables.values())
    assert re.findall("^#.*", after, re.M) == re.findall("^#.*", before, re.M)
    assert all(f"(figures/{path.name})" in after for path in (tmp_path / "figures").iterdir())


@pytest.fixture
def one_seed(monkeypatch):
    """Skip the second fits with another seed, which the tests of a slice do not read."""
    monkeypatch.setattr(importlib.import_module("random_analyses"), "RESEEDED", 0.0)


@pytest.mark.slow
def test_a_slice_of_the_random_analyses_meets_the_targets(one_seed):
    """The limits are the targets, which 56 analyses of about 14 slopes can resolve."""
    study, lab = importlib.import_module("random_analyses"), importlib.import_module("lab")
    draws = study.outcomes(lab.Lab(quick=False, n_jobs=1), {"usual": 2})
    assert draws["withheld"].sum() <= 2
    assert draws["coverage"].mean() >= 0.93
    assert draws["error"].mean() < draws["drop error"].mean()


@pytest.mark.slow
def test_the_default_beats_dropping_rows_on_real_populations():
    study, lab = importlib.import_module("populations"), importlib.import_module("lab")
    draws = study.outcomes(lab.Lab(quick=False, n_jobs=1), list(study.DEVELOPED), 3, mice=False)
    default, dropping = draws[study.DEFAULT].mean(), draws[study.DROPPING].mean()
    assert default["Error"] < 0.7 * dropping["Error"]
    assert default["Coverage"] > 0.93 and default["Length"] < 0.9
    assert default["Power"] > dropping["Power"]


@pytest.mark.slow
def test_a_slice_of_the_hazards_is_covered_or_withheld(one_seed):
    """With true coverage of 0.95, more than six misses in 49 have a chance of one in a hundred."""
    study, lab = importlib.import_module("random_analyses"), importlib.import_module("lab")
    draws = study.hazards(lab.Lab(quick=False, n_jobs=1), 7)
    assert (draws["coverage"] == 0).sum() <= 6 and draws["withheld"].sum() <= 4
