"""The shape of the package: imports, the public names and their examples."""

import ast
import doctest
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mamiss

ROOT = Path(mamiss.__file__).parent
MODULES = {
    ".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in ROOT.rglob("*.py")
}
# Each may import only those before it.
LAYERS = [
    "exceptions", "checks", "progress", "arrays", "parallel", "datasets", "report", "fitting",
    "intake", "formula", "spec", "design", "weighting", "missing", "flexible", "models",
    "candidates", "pipeline", "planning", "running", "inference", "export", "results", "screening",
    "model", "sklearn", "__init__",
]  # fmt: skip
IMPORTED_ONLY_BY = {
    "patsy": ["intake", "formula"],
    "sklearn": ["sklearn"],
    "quadprog": ["weighting"],
    "report": ["report", "results", "model"],
    "matplotlib": ["report", "results", "model"],  # the last two, for annotations
}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = module.split(".")[: -node.level] if node.level else []
            base = ".".join([*parents, *filter(None, [node.module])])
            inner = (f"{base}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else base for name in inner)


def test_imports_run_one_way():
    for module in MODULES:
        layer = module.split(".")[1]
        for name in imports(module):
            if name.startswith("mamiss."):
                assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(layer), (module, name)
            key = name.split(".")[1 if name.startswith("mamiss.") else 0]
            assert layer in IMPORTED_ONLY_BY.get(key, [layer]), (module, name)


def test_no_files_import_each_other_in_a_circle():
    def file_of(name):
        return name if name in MODULES else f"{name}.__init__"

    graph = {
        m: {file_of(name) for name in imports(m) if name.startswith("mamiss")} for m in MODULES
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


KINDS = ("cox", "mixed", "ordinal", "multinomial", "two_stage")


def test_only_the_registry_and_a_model_s_own_folder_know_its_kind():
    for module in MODULES:
        for name in imports(module):
            if name.startswith(tuple(f"mamiss.models.{kind}" for kind in KINDS)):
                folder = ".".join(name.split(".")[:3])
                assert module.startswith((folder, "mamiss.models.registry")), module
            if name.startswith("mamiss.models.glm") and not module.startswith("mamiss.models"):
                assert name == "mamiss.models.glm.model", module  # for least squares alone


@pytest.mark.slow
def test_importing_and_fitting_leave_out_the_slow_packages():
    code = (
        "import sys, mamiss\n"
        "data = mamiss.datasets.zhang2013(a=-1, rng=0).data\n"
        "mamiss.ModelAverage.from_formula('y ~ .', data).fit().summary()\n"
        "slow = 'statsmodels.api', 'matplotlib', 'sklearn'\n"
        "print([name for name in slow if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_public_names_and_methods_have_examples():
    public = [getattr(mamiss, name) for name in mamiss.__all__]
    public += [getattr(mamiss.datasets, name) for name in mamiss.datasets.__all__]
    public += [
        member
        for owner in (mamiss.ModelAverage, mamiss.ModelAverageResults, mamiss.BootstrapResults)
        for name, member in inspect.getmembers(owner, callable)
        if not name.startswith("_")
    ]
    assert [item for item in public if callable(item) and ">>>" not in item.__doc__] == []


@pytest.mark.parametrize(
    "module", sorted(m for m in MODULES if ">>>" in MODULES[m].read_text("utf-8"))
)
def test_docstring_examples(module, tmp_path):
    data = mamiss.datasets.zhang2013(a=-1, rng=0).data
    res, flexible = (
        mamiss.ModelAverage.from_formula("y ~ .", data, candidates=candidates).fit()
        for candidates in ("auto", "flexible")
    )
    res.export(tmp_path / "model.json")
    outcome = doctest.testmod(
        importlib.import_module(module),
        extraglobs={"res": res, "flexible": flexible, "boot": res.bootstrap(10, rng=0)}
        | {"predictor": mamiss.load_predictor(tmp_path / "model.json")}
        | ({"validation": res.validate(5)} if "validation" in module else {}),
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
    )
    plt.close("all")
    assert outcome.attempted and not outcome.failed
