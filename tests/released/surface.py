"""The names that a program can use, and the record of those that a release's manual shows.

To record a release, run ``python tests/released/surface.py`` in its checkout, with it installed.
The manual is the README, the pages for users, and the docstrings that ``docs/api.md`` includes.
"""

import doctest
import inspect
import json
import pydoc
import re
import tempfile
import textwrap
from pathlib import Path

import mamiss

PAGE_FOR_CONTRIBUTORS = "architecture.md"
DIRECTIVE = re.compile(r"^\.\. auto\w+:: ([\w.]+)(\(\))?\n((?: +:.*\n)*)", re.M)


def arguments(function):
    """Return each argument's position, which is None for a keyword, and its default."""
    described = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            continue
        default = "required" if argument.default is argument.empty else repr(argument.default)
        described[name] = [None if argument.kind is argument.KEYWORD_ONLY else position, default]
    return described


def members(thing):
    """Return the public attributes of an object, with the arguments of its methods."""
    described = {}
    for name in dir(thing):
        if not name.startswith("_"):
            is_method = callable(getattr(type(thing), name, None))
            described[name] = arguments(getattr(thing, name)) if is_method else "attribute"
    return described


def interface():
    """Return all that the imported mamiss offers, whether or not a manual shows it."""
    from mamiss import ModelAverage, datasets, sklearn

    simulation = datasets.zhang2013(rng=0)
    data = simulation.data.assign(
        g=lambda frame: frame.index % 10,
        h=lambda frame: frame.index // 10,
        count=lambda frame: (2 * frame["y"]).abs().round(),
        case=lambda frame: 1 * (frame["y"] > frame["y"].median()),
    )

    def fit(formula, **options):
        return ModelAverage.from_formula(formula, data, **options).fit(rng=0)

    res = fit("y ~ x2 + x3 + x4", missing=mamiss.Impute(m=2))
    boot, prediction, margins = res.bootstrap(3, rng=0), res.get_prediction(), res.get_margeff()
    complete = {"missing": "drop"}
    flexible = fit("y ~ x2", candidates="flexible")
    linear = fit("y ~ x2", **complete)
    logit = fit("case ~ x2", family="binomial", **complete)
    cox = fit("Surv(1 + g, case) ~ x2", **complete)
    mixed = fit("y ~ x2 + (1 | g)", **complete)
    validation = linear.validate(2)
    with tempfile.TemporaryDirectory() as folder:
        linear.export(Path(folder) / "model.json")
        predictor = mamiss.load_predictor(Path(folder) / "model.json")

    objects = {
        "ModelAverage": res.model,
        "ModelAverageResults": res,
        "FlexibleResults": flexible,
        "BootstrapResults": boot,
        "MarginalEffects": margins,
        "Prediction": prediction,
        "Propensity": fit("y ~ x2 + x3 + x4", missing="ipw").propensity,
        "Validation": validation,
        "ExportedPredictor": predictor,
        "Simulation": simulation,
        "ModelAverageRegressor": sklearn.ModelAverageRegressor().fit(data[["x2"]], data["y"]),
        "ModelAverageClassifier": sklearn.ModelAverageClassifier().fit(data[["x2"]], data["case"]),
    }
    tables = {
        "diagnostics": res.diagnostics,
        "candidate_table": res.candidate_table,
        "summary_frame": res.summary_frame(),
        "missing_patterns": res.model.missing_patterns[["count"]],
        "bootstrap summary_frame": boot.summary_frame(),
        "prediction summary_frame": prediction.summary_frame(),
        "prediction of an observation": prediction.summary_frame(obs=True),
        "margins summary_frame": margins.summary_frame(),
        "variance_components": mixed.variance_components,
        "scores": validation.scores,
        "scores of logit": logit.validate(2).scores,
        "scores of Cox": cox.validate(2).scores,
    }
    further_models = {
        "Cox": cox,
        "mixed": mixed,
        "crossed": fit("y ~ x2 + (1 | g) + (1 | h)", **complete),
        "negative binomial": fit("count ~ x2", family="negativebinomial", **complete),
        "quasi": fit("count ~ x2", family="quasipoisson", **complete),
        "survey": fit("y ~ x2", strata="g", **complete),
        "two-stage": fit("y ~ [x2 ~ x3 + x4]", **complete),
    }
    for name, other in further_models.items():
        tables[f"diagnostics of {name}"] = other.diagnostics
        tables[f"candidate_table of {name}"] = other.candidate_table
    tables["diagnostics of flexible"] = flexible.diagnostics

    exported = {}
    for module in (mamiss, datasets, sklearn):
        for name in module.__all__:
            thing = getattr(module, name)
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            has_arguments = callable(thing) and not is_error
            exported[f"{module.__name__}.{name}"] = arguments(thing) if has_arguments else {}
    return {
        "exported": exported,
        "members": {name: members(thing) for name, thing in objects.items()},
        "labels": {name: dict.fromkeys(table.keys(), "label") for name, table in tables.items()},
    }


def pages(checkout):
    paths = [checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))]
    return {p.name: p.read_text("utf-8") for p in paths if p.name != PAGE_FOR_CONTRIBUTORS}


def reference(api_page):
    """Yield the path of each object in the reference, whether it has a signature, and its text.

    The text maps each member's name to its docstring, and the empty name to the object's own.
    """
    for path, hides_signature, options in DIRECTIVE.findall(api_page):
        thing = pydoc.locate(path)
        if inspect.ismodule(thing):
            for name in thing.__all__:
                yield f"{path}.{name}", True, {"": getattr(thing, name).__doc__}
            continue
        names = []
        if listed := re.search(":members: (.*)", options):
            names = listed[1].split(", ")
        elif ":members:" in options:
            names = dir(thing) if ":inherited-members:" in options else vars(thing)
        public = [name for name in names if not name.startswith("_")]
        docstrings = {name: inspect.getdoc(getattr(thing, name)) for name in public}
        yield path, not hides_signature, {"": thing.__doc__, **docstrings}


def attributes(docstring):
    """Return the names in the Attributes section of a docstring."""
    section = inspect.cleandoc(docstring).partition("Attributes\n---")[2].partition("\n---")[0]
    entries = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", section, re.M)
    return re.findall(r"\w+", " ".join(entries))


def shown(everything, manual):
    """Return the part of an `interface` that the pages of a manual show."""
    exported, documented, texts = {}, {}, list(manual.values())
    for path, has_signature, docstrings in reference(manual["api.md"]):
        texts += filter(None, docstrings.values())
        if path in everything["exported"]:
            exported[path] = everything["exported"][path] if has_signature else None
        with_docstring = [name for name, text in docstrings.items() if text]
        documented[path.split(".")[-1]] = {*attributes(docstrings[""]), *with_docstring}
    quoted = set(re.findall(r"""(?<=[`"'])\w+(?=[`"'])""", "\n".join(texts)))

    kept_members = {}
    for owner, entries in everything["members"].items():
        if kept := {name: entry for name, entry in entries.items() if name in documented[owner]}:
            kept_members[owner] = kept
    kept_labels = {}
    for table, labels in everything["labels"].items():
        # The table of a further model, such as "diagnostics of Cox", lists only what it adds.
        common = kept_labels.get(table.split(" of ")[0], {})
        if kept := [label for label in labels if label in quoted and label not in common]:
            kept_labels[table] = dict.fromkeys(kept, "label")
    return {"exported": exported, "members": kept_members, "labels": kept_labels}


def examples(manual):
    """Return the code of every page as Markdown, with the output that the README shows."""
    sections = []
    for name, text in manual.items():
        languages = "python|text" if name == "README.md" else "python"
        if blocks := re.findall(rf"^```(?:{languages})\n.*?^```", text, re.S | re.M):
            sections.append("\n\n".join([f"## {name}", *blocks]))
    return "\n\n".join(sections) + "\n"


def docstring_examples(manual):
    """Return the examples of the API reference with their output, a paragraph for each."""
    paragraphs = []
    for _, _, docstrings in reference(manual["api.md"]):
        for docstring in filter(None, docstrings.values()):
            paragraph = ""
            for example in doctest.DocTestParser().get_examples(docstring):
                paragraph += ">>> " + textwrap.indent(example.source, "... ")[4:] + example.want
            if paragraph and paragraph not in paragraphs:
                paragraphs.append(paragraph)
    return "\n".join(paragraphs)


def layout(record, depth=0):
    """Return JSON with one line for each name, so that it can be read."""
    if depth == 3 or not isinstance(record, dict) or not record:
        return json.dumps(record)
    if all(entry == "label" for entry in record.values()):
        return json.dumps(record)
    if all(isinstance(entry, list) for entry in record.values()):
        return json.dumps(record)
    pad = " " * depth
    lines = [f"{pad} {json.dumps(k)}: {layout(entry, depth + 1)}" for k, entry in record.items()]
    return "{\n" + ",\n".join(lines) + f"\n{pad}}}"


def record(everything, checkout, folder):
    manual = pages(checkout)
    folder.mkdir(exist_ok=True)
    (folder / "interface.json").write_text(layout(shown(everything, manual)) + "\n", "utf-8")
    (folder / "examples.md").write_text(examples(manual), "utf-8")
    (folder / "docstrings.txt").write_text(docstring_examples(manual), "utf-8")


if __name__ == "__main__":
    record(interface(), Path.cwd(), Path(__file__).parent / mamiss.__version__)
